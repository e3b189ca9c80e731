"""The probabilities of boxes and cells under a vine."""
