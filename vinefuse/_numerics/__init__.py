"""Vectorised elementary and special functions, and the machinery that compiles formulas made of them."""
