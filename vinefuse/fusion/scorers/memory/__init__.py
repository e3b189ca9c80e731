"""The scorers of a detector that takes the time course of labelled recordings as evidence."""
