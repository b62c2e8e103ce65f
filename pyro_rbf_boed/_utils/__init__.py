"""Helpers that every layer uses: tensors, signatures, seeds and locks, memory limits, progress bars and warnings."""
