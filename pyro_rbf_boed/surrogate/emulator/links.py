"""Link functions, under which positive outputs and probabilities are easier to interpolate and stay in range."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..alignment import Alignment


class Link(NamedTuple):
    """A link function, as in a generalised linear model.

    Attributes:
        encode: maps outputs to features, elementwise.
        decode: the inverse link, from features to outputs.
        slope: the derivative of ``decode``.
        suits: maps outputs ``[B, T]`` to a mask ``[T]`` of the columns for which the link is a candidate.
    """

    encode: Callable[[Tensor], Tensor]
    decode: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]
    suits: Callable[[Tensor], Tensor]


def _spans_a_factor(y: Tensor) -> Tensor:
    return (y.amin(0) >= 0) & (y.amax(0) > 3 * y.amin(0))


def _exp(x: Tensor) -> Tensor:
    return x.clamp_max(300).exp()


LINKS = {
    "identity": Link(lambda y: y, lambda x: x, torch.ones_like, lambda y: torch.ones_like(y[0], dtype=torch.bool)),
    "log": Link(torch.log, _exp, _exp, lambda y: _spans_a_factor(y) & (y > 0).all(0)),
    "root": Link(torch.sqrt, torch.square, lambda x: 2 * x, _spans_a_factor),
    "logit": Link(
        lambda y: y.clamp(1e-300, 1 - 1e-16).logit(),
        torch.sigmoid,
        lambda x: x.sigmoid() * (-x).sigmoid(),
        lambda y: (y > 0).all(0) & _spans_a_factor(1 - y),
    ),
}


class Linked(Alignment):
    """An alignment that applies a link function to each output. ``names`` has a key of ``LINKS`` for each."""

    def __init__(self, names: Sequence[str]) -> None:
        self.columns = {name: torch.tensor([x == name for x in names]) for name in set(names) - {"identity"}}

    def encode(self, results: Tensor) -> Tensor:
        return self.encode_columns(results, slice(None))

    def decode(self, features: Tensor, design: Tensor) -> Tensor:
        return self.decode_columns(features, slice(None))

    def slopes(self, features: Tensor, wanted: Tensor | slice = slice(None)) -> Tensor:
        """The derivative ``[N, S]`` of each of the ``wanted`` outputs in its feature."""
        slopes = torch.ones_like(features)
        for name, columns in self.columns.items():
            slopes = LINKS[name].slope(features).where(columns[wanted], slopes)
        return slopes

    def encode_columns(self, outputs: Tensor, wanted: Tensor | slice) -> Tensor:
        """Encode only the ``wanted`` outputs, ``[N, S]``."""
        features = outputs
        for name, columns in self.columns.items():
            features = LINKS[name].encode(outputs).where(columns[wanted], features)
        return features

    def decode_columns(self, features: Tensor, wanted: Tensor | slice) -> Tensor:
        """Decode the ``features`` [N, S] of only the ``wanted`` outputs, ``[S]`` or ``[N, S]``."""
        outputs = features
        for name, columns in self.columns.items():
            if (own := columns[wanted]).any():
                outputs = (
                    LINKS[name].decode(features) if own.all() else LINKS[name].decode(features).where(own, outputs)
                )
        return outputs
