"""From the distribution of scores to thresholds: `sums`, and on those the tests of `windows` and `streams`."""
