"""Tell simulators apart, so that nothing answers for one with another's results."""
