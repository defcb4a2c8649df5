"""The best design whose constraints hold with a given probability, and the runs that teach most about it.

As in sequential optimisation and reliability assessment (Du and Chen, 2004), sampling and optimising take turns. A
constraint is a low quantile of its margin. Subset simulation finds that at the present design, with some points of the
tail beyond it. The design then moves with those points held, so they may lie in any number of failure regions.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from mfgp_embed.next_runs.maximization import Neighbourhood
from mfgp_embed.next_runs.recommendation import BARRIER, nearness
from mfgp_embed.next_runs.variance_reduction import Focus
from mfgp_embed.reliability.assessment import Assessment, assess
from mfgp_embed.reliability.scatter import SUBSET_POINTS, ScatterSearch
from mfgp_embed.reliability.subset import subset_simulation
from mfgp_embed.uncertain.joint import normal_points

_POINTS, _POOL, _STARTS, _EVALUATIONS = 32, 64, 2, 30
# A constraint is a barrier whose width falls from the first number of the output's standard deviations to the second
# number of its tail's scale. A design keeps three widths from it.
_WIDEST, _NARROWEST, _STAGES = 0.1, 0.03, 3
# A design is corrected this often at most, until its risk is the first share of the one allowed. A correction aims at
# the second, since sampling has an error.
_CORRECTIONS, _CLOSE, _AIM = 3, 0.8, 0.92
# Runs go to designs that differ from the promising one by up to this share of each range, which shows the slopes there.
_NEARBY_SD, _NEARBY = 0.15, 6
_LEAST_SCALE = 1e-4


class _Mean:
    """An output's mean over the scatter, from antithetic points `u`."""

    def __init__(self, search: ScatterSearch, name: str) -> None:
        half = normal_points(_POINTS // 2, search.scatter.dimension, search.rng)
        self._search, self._name, self.u = search, name, np.vstack([half, -half])

    def __call__(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        """`(m,)` its values, and the model's standard deviations at its points."""
        mean, sd = self._search.predicted(self._name, designs, self.u)
        return mean.mean(-1), sd.mean(-1)


class _Quantile:
    """The value that `margin` of an output is below with the probability `risk`, for designs near a `(D,)` one.

    The tail is taken to be exponential, with the `scale` t. If a design changes the margins at its points `u` by d, the
    risk is multiplied by the mean of exp(-d / t), and the quantile falls by t times the logarithm of that.
    """

    def __init__(
        self, search: ScatterSearch, name: str, margin: Callable[[Tensor], Tensor], risk: float, design: Tensor
    ) -> None:
        def margins(u: np.ndarray) -> np.ndarray:
            return margin(search.predicted(name, design, u)[0]).cpu().numpy()

        found = subset_simulation(margins, search.scatter.dimension, search.rng, SUBSET_POINTS, risk)
        self._search, self._name, self._margin, self.value = search, name, margin, found.quantile(risk)
        chances = found.weights * (found.margins <= self.value)
        rows = search.rng.choice(len(chances), _POINTS, p=chances / chances.sum())
        self.u, self._margins = found.u[rows], design.new_tensor(found.margins[rows])
        self.scale = max(float(np.average(self.value - found.margins, weights=chances)), _LEAST_SCALE)

    def __call__(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        """As for `_Mean`."""
        mean, sd = self._search.predicted(self._name, designs, self.u)
        logits = (self._margins - self._margin(mean)) / self.scale
        return self.value - self.scale * (logits.logsumexp(-1) - math.log(_POINTS)), sd.mean(-1)


class ReliableDesign:
    """Finds the best design for one trade-off between the objectives.

    :param weights: of the objectives.
    :param caution: every output counts as worse by this many of the model's standard deviations.
    :ivar x: `(D,)` the design.
    """

    @torch.no_grad()
    def __init__(self, search: ScatterSearch, weights: np.ndarray, caution: float) -> None:
        self._search, self._space, self._caution = search, search.box.holding(search.scatter.inputs.names), caution
        latest = self._space.settle(search.runs[-_POOL:].flip(0))
        pool = torch.cat([latest[self._space.holds(latest)], self._space.sample(_POOL, search.rng)])
        self.x = pool[0]
        self._sample()
        merits = self._merits(pool)
        self._ideal, self._weights = merits.amax(0), pool.new_tensor(weights / weights.max())
        if len(weights) > 1:
            self._weights /= (self._ideal - merits.amin(0)).clamp_min(_LEAST_SCALE)
        self._climb(pool[self._score(pool, 0.0).argsort(descending=True)[:_STARTS]], 0.0)
        for narrowing in np.arange(1, _STAGES) / _STAGES:
            self._sample()
            # A wide barrier hides a region in which the constraints are only just met, so the pool is tried again.
            self._climb(torch.cat([self._neighbours(), pool[self._score(pool, narrowing).argmax(), None]]), narrowing)
        self._sample()
        self._climb(self.x[None], 1.0)

    @torch.no_grad()
    def verified(self, seed: int) -> tuple[Tensor, Assessment | None]:
        """The design once corrected, such that the upper end of each risk is just within the one allowed."""
        allowed, tried = self._search.goal.risk, []
        if not self._constraints:
            return self.x, None
        for turn in range(_CORRECTIONS + 1):
            found = assess(self._search, before := self.x, seed)
            excused = found.crash * (found.crash > allowed / 2)  # No margin makes up for so many crashes.
            risks = [(found.risks(name)["upper"] - excused) / allowed for name in self._constraints]
            tried.append((max(*risks, 1), -turn, before, found))
            if turn == _CORRECTIONS or _CLOSE <= max(risks) <= 1:
                break
            for own, risk, room in zip(self._constraints.values(), risks, self._room(before[None]), strict=True):
                own.value -= max(float(room), 0.0) + own.scale * math.log(np.clip(risk / _AIM, 0.02, 50))
            self._climb(before[None], 1.0)
            if self._space.to_unit(torch.stack([before, self.x])).diff(dim=0).norm() <= _LEAST_SCALE:
                break
        return min(tried)[2:]

    @torch.no_grad()
    def focus(self) -> list[Focus]:
        """The likely failure points of designs about this one, and the points that decide its objectives.

        An error costs in proportion to its standard deviation, unless it is in a constraint that has room to spare.
        """
        space, rng, found = self._space, self._search.rng, []
        for name, own in [*self._objectives.items(), *self._constraints.items()]:
            sds = rng.uniform(0, _NEARBY_SD, (_NEARBY * _POINTS, 1))
            nearby = space.settle(space.jittered(self.x.expand(len(sds), -1), sds, rng))
            offsets = self._search.made(0 * self.x, own.u).repeat(_NEARBY, 1)
            x = nearby.where(space.holds(nearby)[:, None], self.x) + offsets
            value, sd = own(self.x[None])
            room = value.clamp_min(0) / (2 * sd + _WIDEST) * (own in self._constraints.values())
            found.append(Focus(name, x, ((-room.square() / 2).exp() / sd / len(x)).expand(len(x))))
        return found

    def _sample(self) -> None:
        """Find the points of each statistic at the present design."""
        search, goal = self._search, self._search.goal
        self._objectives: dict[str, _Mean | _Quantile] = {}
        self._signs = {name: -1 if goal.quantiles.get(name, 0) > 0.5 else 1 for name in goal.aims}
        for name, sign in self._signs.items():
            if share := goal.quantiles.get(name):
                tail = min(share, 1 - share)
                self._objectives[name] = _Quantile(search, name, partial(torch.mul, other=sign), tail, self.x)
            else:
                self._objectives[name] = _Mean(search, name)
        self._constraints = {
            name: _Quantile(search, name, partial(_margin, *ends), goal.risk, self.x)
            for name, ends in goal.limits.items()
        }

    def _merits(self, x: Tensor) -> Tensor:
        merits = []
        for name, own in self._objectives.items():
            value, sd = own(x)
            merits.append(self._search.goal.aims[name].merit(self._signs[name] * value) - self._caution / 2 * sd)
        return torch.stack(merits, -1)

    def _slack(self, constraint: _Quantile, x: Tensor) -> Tensor:
        value, sd = constraint(x)
        return value - self._caution * sd

    def _value(self, x: Tensor) -> Tensor:
        """Of the objectives together, and of the chance that the designs run at all."""
        search, nominal = self._search, np.zeros((1, self._search.scatter.dimension))
        value = nearness(self._merits(x), self._ideal, self._weights)
        return value + BARRIER * search.log_success(search.made(x, nominal)[:, 0], search.top)

    def _score(self, x: Tensor, narrowing: float) -> Tensor:
        """The value with barriers that have narrowed by a share from 0 to 1."""
        score = self._value(x)
        for own in self._constraints.values():
            width = _WIDEST ** (1 - narrowing) * (_NARROWEST * own.scale) ** narrowing
            score = score + BARRIER * log_ndtr(self._slack(own, x) / width)
        return score

    def _room(self, x: Tensor) -> Tensor:
        """`(constraints, m)` how far designs lie within where the narrowest barriers begin."""
        return torch.stack([self._slack(own, x) - 3 * _NARROWEST * own.scale for own in self._constraints.values()])

    def _climb(self, starts: Tensor, narrowing: float) -> None:
        """Keep the best end. Discrete inputs move freely only at first, since rounding may lose a good design."""
        score, space = partial(self._score, narrowing=narrowing), self._space
        near = Neighbourhood(space, starts, self._search.runs, self._search.radius)
        if narrowing == 1 and self._constraints:  # A climb cannot follow so steep a barrier.
            x = near.refine(self._value, starts, _EVALUATIONS, self._room)
        else:
            x = near.refine(score, starts, _EVALUATIONS) if narrowing else near.maximize([score], _EVALUATIONS)
        x = torch.cat([x[space.holds(x)], self._neighbours()])
        self.x = x[score(x).nan_to_num(-torch.inf).argmax()]

    def _neighbours(self) -> Tensor:
        """The design, and those in which one discrete input differs by a step."""
        x = self._space.settle(self._space.neighbours(self.x))
        return torch.cat([self.x[None], x[self._space.holds(x)]]).unique(dim=0)


def _margin(lower: float, upper: float, values: Tensor) -> Tensor:
    return torch.minimum(values - lower, upper - values)
