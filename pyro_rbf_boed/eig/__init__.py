"""Estimators of the expected information gain, for any Pyro model."""
