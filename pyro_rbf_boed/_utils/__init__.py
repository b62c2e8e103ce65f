"""Helpers that every layer uses: tensors, seeds, memory, progress, warnings and the count of simulations."""
