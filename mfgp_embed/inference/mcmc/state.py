"""Where a batch of chains is, and how its moves are tuned. Every tensor has a leading axis of chains."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor


class Position(NamedTuple):
    """The model's vector and projection, in the coordinates of `Centring`."""

    hyperparameters: Tensor
    basis: Tensor


class Coordinates(NamedTuple):
    """The changes of variables, which warm-up chooses."""

    curvature: Tensor  # the h of `Centring`
    amplitude_slopes: Tensor  # of `Warped`


class HyperparameterTuning(NamedTuple):
    """The step size and the masses of HMC."""

    step: Tensor
    diagonal: Tensor  # the curvature of each entry that belongs to one input or label
    dense: Tensor  # that among the other continuous entries


class ProjectionTuning(NamedTuple):
    """The step sizes of geodesic Monte Carlo."""

    step: Tensor
    curvature: Tensor  # (d, d), relative to what the hyperparameters lead one to expect
    log_curvature_ratio: Tensor  # (d,): each column's h, over the squared slope that the hyperparameters imply
    log_curvature: Tensor  # (d,): each column's h itself


class ChainState(NamedTuple):
    """A position, and the tuning that stands still after warm-up."""

    position: Position
    coordinates: Coordinates
    hmc: HyperparameterTuning
    geodesic: ProjectionTuning

    def tensors(self) -> dict[str, Tensor]:
        """By name, for a checkpoint."""
        return {
            f"{group}.{name}": each for group, own in self._asdict().items() for name, each in own._asdict().items()
        }

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor]) -> "ChainState":
        """The inverse of `tensors`."""
        kinds = cls.__annotations__.items()
        return cls(*(kind(*(tensors[f"{group}.{name}"] for name in kind._fields)) for group, kind in kinds))

    def select(self, chains: Tensor) -> "ChainState":
        """A copy of the chains at these indices."""
        return self.of({name: each[chains] for name, each in self.tensors().items()})


class Phase(NamedTuple):
    """A sweep's number, and how many sweeps warm-up has."""

    index: int  # type: ignore[assignment]
    warmup: int

    @property
    def tunes_metric(self) -> bool:
        """The metrics are tuned over most of warm-up, and the rest settles the step sizes to them."""
        return self.index < 0.85 * self.warmup

    @property
    def tuned(self) -> int:
        """How many sweeps have tuned the metrics."""
        return min(self.index, int(0.85 * self.warmup))


class Move(Protocol):
    """What happened in a Gibbs move."""

    @property
    def acceptance(self) -> Tensor:
        """Each chain's probability of accepting."""


_Move = TypeVar("_Move", bound=Move)


class Block(Protocol[_Move]):
    """One Gibbs move."""

    name: str

    def step(self, generator: torch.Generator, state: ChainState, phase: Phase) -> tuple[ChainState, _Move]:
        """Move the chains, leaving the posterior exactly invariant and the tuning as it is."""

    def adapt(self, state: ChainState, move: _Move, phase: Phase) -> ChainState:
        """Tune the move from what just happened. Only warm-up calls this."""


def blend(average: Tensor, sample: Tensor, phase: Phase, usable: Tensor) -> Tensor:
    """A running average for the `usable` chains. It weighs sweep t as t squared, and so forgets their arrival."""
    usable = usable.view(-1, *[1] * (average.ndim - 1)) & sample.isfinite()
    return average.lerp(sample, 3 / (phase.tuned + 6)).where(usable, average)
