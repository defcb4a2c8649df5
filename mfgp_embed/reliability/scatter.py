"""How what is made differs from a design, and a search over designs as they are made."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.data.categories import encode
from mfgp_embed.next_runs.ranges import Range
from mfgp_embed.next_runs.search import Search
from mfgp_embed.next_runs.space import Space
from mfgp_embed.uncertain import UncertainInputs


class Scatter(NamedTuple):
    """The uncertain inputs, and the standard deviation of each chosen input that is not made exactly.

    A point `u` of standard normal space has a coordinate for each of the first, and then for each of the second.
    """

    inputs: UncertainInputs
    sds: dict[str, float]

    @property
    def dimension(self) -> int:
        """Of standard normal space."""
        return len(self.inputs.names) + len(self.sds)

    def made(self, space: Space, designs: Tensor, u: np.ndarray) -> Tensor:
        """`(..., m, D)` the raw inputs of `(..., D)` designs at m points, differentiable in the designs."""
        names, values = self.inputs.names, np.zeros((len(u), len(space.columns)))
        uncertain, chosen = ([space.columns.index(name) for name in each] for each in (names, self.sds))
        values[:, uncertain] = self.inputs.values(u[:, : len(names)])
        values[:, chosen] = u[:, len(names) :] * list(self.sds.values())
        for name, labels in self.inputs.labels.items():
            column = values[:, space.columns.index(name)]
            column[:] = encode(labels, space.labels[name])[column.astype(int)]
        kept = designs.new_tensor([name not in names for name in space.columns])
        return (designs * kept).unsqueeze(-2) + designs.new_tensor(values)

    def about(self, design: Mapping[str, Any]) -> UncertainInputs:
        """All the inputs of one design, as an analysis takes them."""
        return self.inputs.at({name: design[name] for name in design if name not in self.inputs.names}, self.sds)


class ScatterSearch(Search):
    """A search whose `box` spans the uncertain inputs too. The other arguments are those of `Search`.

    :ivar designs: the space of what is chosen, with each uncertain input held, or None if nothing is chosen.
    """

    # It predicts at tens of thousands of points, and no single run is an answer that must be kept exactly.
    most_draws, interpolates = 8, False

    def __init__(self, scatter: Scatter, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.scatter, box = scatter, self.box
        held = {name: Range(0.0, 0.0) for name in scatter.inputs.names}
        chooses = any(free and name not in held for name, free in zip(box.columns, box.free, strict=True))
        rest = keywords.get("input_constraints"), box.labels, box.lower.device, box.conditions
        self.designs = Space(box.ranges | held, *rest) if chooses else None

    def made(self, designs: Tensor, u: np.ndarray) -> Tensor:
        """As `Scatter.made`."""
        return self.scatter.made(self.box, designs, u)

    def predicted(self, name: str, designs: Tensor, u: np.ndarray) -> tuple[Tensor, Tensor]:
        """`(..., m)` an output's standardised means and standard deviations, for `(..., D)` designs at m points."""
        x = self.made(designs, u)
        mean, sd = self.moments(x.flatten(0, -2), [name])[name]
        return mean.view(x.shape[:-1]), sd.view(x.shape[:-1])

    def margin(self, name: str, values: Tensor) -> Tensor:
        """How far standardised values lie within an output's limits."""
        lower, upper = self.limits[name]
        return torch.minimum(values - lower, upper - values)
