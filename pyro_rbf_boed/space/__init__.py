"""The design space: variables, bounds, constraints and candidates."""
