"""From what the sensors send to a score for each row: the models, and how they are fitted and cross-validated."""
