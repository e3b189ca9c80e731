"""Integrals over boxes of the unit cube, and tables of them."""
