"""Posteriors from data, which become the next experiment's prior."""
