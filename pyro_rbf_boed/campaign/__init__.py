"""Adaptive experiments: ask, measure, tell."""
