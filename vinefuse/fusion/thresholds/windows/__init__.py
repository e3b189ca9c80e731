"""The methods that set the threshold of a test on windows."""
