"""Optimisers that maximise any ``Criterion`` over a ``DesignSpace``. They know nothing of models."""

from .._compat import import_linear_operator

import_linear_operator()  # before BoTorch does, in the modules below
