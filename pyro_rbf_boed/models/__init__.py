"""Any Pyro model, read as a joint distribution that can be drawn from and scored."""
