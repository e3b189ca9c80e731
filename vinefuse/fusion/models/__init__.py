"""Models of what the sensors send under both hypotheses, which give the log-likelihood ratio."""
