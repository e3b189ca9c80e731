"""The methods that set a test's threshold, and the distributions of sums that they rest on."""
