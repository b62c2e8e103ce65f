"""Link functions, under which positive outputs and probabilities are easier to interpolate and stay in range."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..alignment import Alignment


class Link(NamedTuple):
    """A link function from outputs to features, its inverse, and a test of which columns of ``[B, T]`` it suits."""

    encode: Callable[[Tensor], Tensor]
    decode: Callable[[Tensor], Tensor]
    suits: Callable[[Tensor], Tensor]


def _spans_a_factor(y: Tensor) -> Tensor:
    return (y.amin(0) >= 0) & (y.amax(0) > 3 * y.amin(0))


LINKS = {
    "identity": Link(lambda y: y, lambda x: x, lambda y: torch.ones_like(y[0], dtype=torch.bool)),
    "log": Link(torch.log, lambda x: x.clamp_max(300).exp(), lambda y: _spans_a_factor(y) & (y > 0).all(0)),
    "root": Link(torch.sqrt, torch.square, _spans_a_factor),
    "logit": Link(
        lambda y: y.clamp(1e-300, 1 - 1e-16).logit(),
        torch.sigmoid,
        lambda y: (y > 0).all(0) & _spans_a_factor(1 - y),
    ),
}


class Linked(Alignment):
    """An alignment that applies a link function to each output. ``names`` has a key of ``LINKS`` for each."""

    def __init__(self, names: Sequence[str]) -> None:
        self.columns = {name: torch.tensor([x == name for x in names]) for name in set(names) - {"identity"}}

    def encode(self, results: Tensor) -> Tensor:
        features = results.clone()
        for name, columns in self.columns.items():
            features[:, columns] = LINKS[name].encode(results[:, columns])
        return features

    def decode(self, features: Tensor, design: Tensor) -> Tensor:
        return self.decode_columns(features, slice(None))

    def decode_columns(self, features: Tensor, wanted: Tensor | slice) -> Tensor:
        """Decode the ``features`` [N, S] of only the ``wanted`` outputs, ``[S]`` or ``[N, S]``."""
        outputs = features
        for name, columns in self.columns.items():
            if (own := columns[wanted]).any():
                outputs = (
                    LINKS[name].decode(features) if own.all() else LINKS[name].decode(features).where(own, outputs)
                )
        return outputs
