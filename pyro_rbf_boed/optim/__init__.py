"""Optimisers that maximise any ``Criterion`` over a ``DesignSpace``. They know nothing of models."""
