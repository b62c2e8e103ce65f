"""The search for the design of highest expected information gain."""
