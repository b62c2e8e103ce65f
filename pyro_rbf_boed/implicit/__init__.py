"""Random simulators, which have no likelihood: their paths, and posteriors that are regressed on those."""
