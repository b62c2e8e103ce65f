"""Choosing the design: Bayesian optimisation, random search and gradient ascent."""
