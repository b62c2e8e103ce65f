"""Scattered-data interpolation and node selection. Pure numerics: nothing here knows Pyro."""

from .local import LocalRBF

__all__ = ["LocalRBF"]
