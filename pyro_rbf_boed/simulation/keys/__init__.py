"""Cache keys for simulators, so that no store or surrogate serves one simulator with another's results."""
