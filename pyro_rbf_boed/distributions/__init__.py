"""Priors, noise models, and the log density of any distribution."""
