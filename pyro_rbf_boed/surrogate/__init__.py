"""A simulator made cheap by RBF interpolation, and how far to trust it."""
