"""Any Pyro model as a joint distribution that can be sampled and scored."""
