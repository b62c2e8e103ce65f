"""A simulator's outputs and an experiment's observations, between the user's containers and flat readings."""
