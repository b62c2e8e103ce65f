"""Radial basis function (RBF) surrogates of simulators, and estimates of their error."""
