"""Hierarchical Bayesian inference of a gel's stress law and parameters from measured radius traces."""
