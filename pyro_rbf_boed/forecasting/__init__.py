"""Preposterior analysis: the error bars that an experiment is expected to give."""
