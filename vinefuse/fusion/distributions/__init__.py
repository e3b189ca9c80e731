"""The distribution of the scores under a hypothesis, and of their sums over windows and along streams."""
