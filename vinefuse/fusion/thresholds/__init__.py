"""Thresholds for window tests, monitors and sequential tests. They come from score distributions alone."""
