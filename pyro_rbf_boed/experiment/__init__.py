"""The public ``Experiment``, and the ways to give it a surrogate: fitted, saved, or from results computed elsewhere."""
