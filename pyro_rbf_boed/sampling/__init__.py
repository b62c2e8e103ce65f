"""Drawing from a density that is known only up to a constant."""
