"""Declarations of hyperparameters, and the layout that packs them into one unconstrained vector."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from mfgp_embed.errors import SettingsError

Values = Mapping[str, Tensor]
"""Hyperparameters by name, in their natural form. Each may have leading axes of chains or draws."""


RESIDUAL_STARTS = ("residual", "smooth")
"""The searches that leave the function to the RBF or the Matern term on all inputs, and hold the embedding small."""


class Sizes(NamedTuple):
    """The numbers of inputs (D), directions (d) and levels (L), and the device."""

    inputs: int
    dim: int
    levels: int
    device: torch.device

    def axes(self, *names: str) -> dict[str, int]:
        """The lengths of the standard axes `input`, `direction`, `level`, `lower_level` and `upper_level`."""
        links = self.levels - 1
        known = {"input": self.inputs, "direction": self.dim, "level": self.levels}
        return {name: (known | {"lower_level": links, "upper_level": links})[name] for name in names}


class Role(StrEnum):
    """What a parameter is to the searches and the sampler. At most one parameter of a model has each role."""

    RELEVANCE = auto()
    LENGTHSCALE = auto()  # the embedding's, as is the next
    AMPLITUDE = auto()
    RHO = auto()
    RHO_SLOPE = auto()
    SKIP = auto()
    NOISE = auto()
    OUTLIER = auto()


@dataclass(frozen=True)
class Parameter:
    """A hyperparameter. Its coordinate in the vector is its logarithm if it is `positive`, and otherwise its value.

    :param axes: the name and length of each axis.
    :param mean: of the coordinate's normal prior, in standardised units. Like `sd` and `start`, it is broadcast.
    :param start: where searches begin; by default at `mean`.
    :param other_starts: where it begins instead in the searches of these names, each of which favours one term.
    :param units: `output` for an amplitude, which is a standard deviation in the units of its level, and `rho` for a
        ratio of two levels' units.
    :param shared: whether outputs that share a projection share this too.
    :param relevance_power: the power of a common factor on the relevance that this must follow to undo it.
    :param tied_to: a name and a power, if the runs fix this amplitude over that power of that parameter.
    """

    name: str
    axes: Mapping[str, int]
    mean: Any = 0.0
    sd: Any = 1.0
    start: Any = None
    positive: bool = True
    units: Literal["none", "output", "rho"] = "none"
    shared: bool = False
    relevance_power: float = 0.0
    tied_to: tuple[str, float] | None = None
    role: Role | None = None
    other_starts: Mapping[str, Any] = field(default_factory=dict)

    @property
    def discrete(self) -> bool:
        """Whether it holds switches of 0 or 1, which a Gibbs move of their own updates."""
        return self.role == Role.OUTLIER

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the axes."""
        return tuple(self.axes.values())

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def is_amplitude(self) -> bool:
        """Whether this is a standard deviation for each of some levels."""
        return self.units == "output" and self.positive and len(self.axes) == 1

    def level_of(self, k: int) -> int:
        """The level of the k-th entry along the first axis."""
        return k + ("upper_level" in self.axes)


class Layout:
    """Where each parameter lies in a vector, in the order given."""

    def __init__(self, parameters: Iterable[Parameter], device: torch.device) -> None:
        self.parameters: dict[str, Parameter] = {}
        for parameter in parameters:
            if self.parameters.setdefault(parameter.name, parameter) is not parameter:
                raise SettingsError(f"Two parts of the model declare a parameter called {parameter.name!r}.")
        self._names = {parameter.role: name for name, parameter in self.parameters.items()}
        self._device, self._sizes = device, [parameter.size for parameter in self.parameters.values()]
        self.size = sum(self._sizes)
        self._positive = self.gather(lambda parameter: parameter.positive).bool()

    def __contains__(self, role: Role) -> bool:
        return role in self._names

    def select(self, vector: Tensor, role: Role) -> Tensor:
        """A view of the entries of `(..., size)` that have this role."""
        return self.unpack(vector)[self._names[role]]

    def gather(self, declared: Callable[[Parameter], Any]) -> Tensor:
        """`(size,)`: something that each parameter declares, repeated over its entries."""
        parts = (
            torch.as_tensor(declared(parameter), dtype=torch.float64, device=self._device).expand(parameter.shape)
            for parameter in self.parameters.values()
        )
        return torch.cat([part.flatten() for part in parts])

    def unpack(self, vector: Tensor) -> dict[str, Tensor]:
        """Named views into `(..., size)`."""
        return {
            name: part if len(parameter.axes) == 1 else part.view(part.shape[:-1] + parameter.shape)
            for (name, parameter), part in zip(self.parameters.items(), vector.split(self._sizes, -1), strict=True)
        }

    def values(self, vector: Tensor) -> dict[str, Tensor]:
        """The hyperparameters at `(..., size)` coordinates."""
        return self.unpack(torch.where(self._positive, (vector * self._positive).exp(), vector))
