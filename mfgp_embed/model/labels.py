"""Labelled inputs. Each label has a learned score, which the terms read as that input's value.

Labels with near scores act alike. So that they need not all lie on one line, the terms on all inputs also see an
indicator of each label, whose size is learned.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.model.parameters import Parameter, Sizes, Values
from mfgp_embed.model.part import Part


class Labelled(NamedTuple):
    """What the labels of n rows amount to."""

    scores: Tensor  # (..., n, D), with 0 for a numeric input and for an unknown label
    indicators: Tensor  # (..., n, K), each times the spread of its input
    unknown: Tensor  # (..., n, D): 1 where a label is one that no run had


@dataclass(frozen=True, eq=False)
class Labels(Part):
    """The K labels of all labelled inputs, laid end to end. A raw input holds a label's code.

    :param columns: `(K,)` the input that each belongs to.
    :param codes: `(K,)` its code.
    :param seen: `(K,)` whether any run of this output has it.
    :param start: `(K,)` its score at the start of a search.
    :param inputs: the labelled inputs.
    """

    columns: Tensor
    codes: Tensor
    seen: Tensor
    start: Tensor
    inputs: tuple[int, ...]

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        return [
            Parameter("label_score", {"label": len(self.codes)}, 0.0, 1.0, self.start, positive=False, shared=True),
            Parameter("label_spread", {"labelled_input": len(self.inputs)}, -0.7, 1.0),
        ]

    def membership(self, inputs: int) -> Tensor:
        """`(K, D)`: 1 at each label's input."""
        return (self.columns[:, None] == torch.arange(inputs, device=self.columns.device)).to(self.start.dtype)

    def __call__(self, values: Values, x: Tensor) -> Labelled:
        """At `(..., n, D)` raw inputs."""
        members = self.membership(x.shape[-1])
        indicators = ((x.index_select(-1, self.columns).round() == self.codes) & self.seen).to(x.dtype)
        spread = values["label_spread"] @ members[:, list(self.inputs)].mT
        scores = (indicators * values["label_score"].unsqueeze(-2)) @ members
        return Labelled(scores, indicators * spread.unsqueeze(-2), members.amax(0) - indicators @ members)
