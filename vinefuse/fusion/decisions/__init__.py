"""The ways to get from log-likelihood ratios to alarms."""
