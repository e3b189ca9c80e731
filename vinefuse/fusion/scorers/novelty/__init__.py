"""The scorer of a detector that has learnt from quiet data alone."""
