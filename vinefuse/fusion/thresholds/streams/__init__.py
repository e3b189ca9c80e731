"""The thresholds of a monitor and of a sequential test, whose sums run on until they cross one."""
