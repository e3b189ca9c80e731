"""The distribution of a sum of independent scores, and the thresholds and curves that follow from it."""
