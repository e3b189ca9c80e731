"""What lies between models and thresholds: the scorer, and the scores of rows that it has not seen."""
