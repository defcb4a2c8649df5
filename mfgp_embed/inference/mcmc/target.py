"""Where a batch of chains is, and the density that its Gibbs moves sample."""

from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from mfgp_embed.inference.mcmc.amplitudes import Amplitudes, Warped
from mfgp_embed.inference.mcmc.centring import Centring, Scales
from mfgp_embed.inference.posterior import Given, Posterior

_WINDOW_ENDS = frozenset(int(1.5**k) for k in range(20))


class ChainState(NamedTuple):
    """The positions and tuning of some chains. All are tensors with a leading axis of chains, ready to checkpoint."""

    point: Tensor  # the vector and the projection, in the coordinates of `Centring`
    basis: Tensor
    curvature: Tensor  # the h of `Centring`
    amplitude_slopes: Tensor  # of `Warped`
    point_step: Tensor
    point_curvature: Tensor  # of each entry
    dense_curvature: Tensor  # among the entries that do not belong to one input
    point_average: Tensor  # the running averages from which those two are renewed
    dense_average: Tensor
    basis_step: Tensor
    basis_curvature: Tensor  # (d, d), relative to what the hyperparameters lead one to expect
    log_gain: Tensor  # (d,): each column's h, over the squared slope that the hyperparameters imply
    log_curvature: Tensor  # (d,): each column's h itself


class Target:
    """A posterior in the chains' coordinates."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.problem = posterior, posterior.problem
        self.centring, self.amplitudes = Centring(self.problem), Amplitudes(self.problem)
        self._held: tuple[Tensor, Scales, Given] | None = None

    def position(self, state: ChainState) -> tuple[Tensor, Tensor]:
        """The model's vectors and projections."""
        return self.centring.leave(self.centring.scales(state.point, state.curvature), state.basis)

    def of_point(self, state: ChainState) -> Warped:
        """The density of the point given the basis, with its amplitudes warped."""

        def log_density(point: Tensor) -> tuple[Tensor, Tensor]:
            scales = self.centring.scales(point, state.curvature)
            return self.centring.log_density(self.posterior, scales, state.basis)[:2]

        return Warped(log_density, state.point, self.amplitudes, state.amplitude_slopes)

    def given_point(self, state: ChainState) -> tuple[Scales, Given]:
        """All that stands still while the basis moves. It is kept for as long as the point is the same tensor."""
        if self._held is None or self._held[0] is not state.point:
            scales = self.centring.scales(state.point, state.curvature)
            self._held = state.point, scales, self.posterior.given(scales.vector)
        return self._held[1:]


class Move(Protocol):
    """What happened in a Gibbs move."""

    @property
    def acceptance(self) -> Tensor:
        """Each chain's probability of accepting."""


_Move = TypeVar("_Move", bound=Move)


class Phase(NamedTuple):
    """A sweep's number, and how many sweeps warm-up has."""

    index: int  # type: ignore[assignment]
    warmup: int

    @property
    def tunes_metric(self) -> bool:
        """The metrics are tuned over most of warm-up, and the rest settles the step sizes to them."""
        return self.index < 0.85 * self.warmup

    @property
    def renews_mass(self) -> bool:
        """Whether this sweep ends a window of tuning. Each window is about half as long as all those before it."""
        return self.index + 1 in _WINDOW_ENDS or not self._replace(index=self.index + 1).tunes_metric

    @property
    def tuned(self) -> int:
        """How many sweeps have tuned the metrics."""
        return min(self.index, int(0.85 * self.warmup))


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
