"""Likelihood-free inference for random simulators, by posteriors that are regressed on their runs (paths)."""
