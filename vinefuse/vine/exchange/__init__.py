"""Vines in the formats of other libraries."""
