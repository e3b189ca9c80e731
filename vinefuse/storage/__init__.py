"""Saved models."""

from __future__ import annotations

from ._files import load, save

__all__ = ["load", "save"]
