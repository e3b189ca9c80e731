"""The nonparametric pair copula: a density that is bilinear between the knots of a grid. This package is private."""
