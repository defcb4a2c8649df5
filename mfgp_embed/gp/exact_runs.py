"""The runs of a deterministic simulator are facts, however rough its output is.

What the smooth terms leave of such a run is no error of measurement. It is part of the function, too fine to resolve:
a white term, which the likelihood cannot tell from noise. Only predictions differ. At a run's own inputs they give its
value, even if it is an outlier, and everywhere else that term adds its variance and leaves the mean alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from scipy.spatial import KDTree
from torch import Tensor

from mfgp_embed.gp.runs import Runs
from mfgp_embed.model.model import Features, Model
from mfgp_embed.model.parameters import Sizes, Values
from mfgp_embed.model.profiles import squared_distance
from mfgp_embed.model.terms.term import Term
from mfgp_embed.model.transform import select_levels

# Inputs within about this root mean square distance are one design, on the scale at which a search starts. Rounding to
# single precision stays within it.
_TOLERANCE = 1e-5
# Designs are compared along this many fixed directions, which is as sure as comparing all inputs and far cheaper.
_DIRECTIONS = 4
# Repeats show noise if their standardised values differ by more than the slope over that distance could explain.
_LEAST_NOISE = 1e-3


def _keys(model: Model, x: Tensor, levels: Tensor) -> Tensor:
    """`(..., n, k)` features that lie within 1 of each other for one design at one level."""
    ranks = torch.arange(1, model.input_dim * _DIRECTIONS + 1, dtype=x.dtype, device=x.device)
    directions = ranks.square().sin().view(-1, _DIRECTIONS) / (_TOLERANCE * model.input_dim**0.5)
    # The terms ignore an input that all runs share, but a point that changes it is no run.
    centre, constant = model.inputs.centre, model.inputs.gain == 0
    changes = ((x - centre) * (constant / centre.abs().where(centre != 0, 1.0))).clamp(-1, 1)
    scaled = (model.inputs.at_start(x) + changes) * (1 if model.known is None else model.known[levels])
    return scaled @ directions + levels.unsqueeze(-1).to(x.dtype) / _TOLERANCE


def _coincide(a: Tensor, b: Tensor, diag: bool) -> Tensor:
    return (squared_distance(a, b, diag, 1.0) < 1).to(a.dtype)


@dataclass(frozen=True)
class Roughness(Term):
    """The white term. It belongs to a run's own level, so one table of weights serves all levels."""

    is_smooth = False

    def levels(self, count: int) -> range:
        return range(1)

    def correlation(self, values: Values, sizes: Sizes, level: int) -> Callable[[Tensor, Tensor, bool], Tensor]:
        return _coincide


def with_exact_runs(model: Model, runs: Runs) -> Runs:
    """The runs, with those marked as exact whose level has no standard error and no repeat that differs.

    Of the runs at one design only the first is marked, so that a point has the value of at most one.
    """
    keys, values = _keys(model, runs.x, runs.levels), model.output.at_start.at(runs.levels)(runs.y)
    near = KDTree(keys.cpu().numpy()).query_ball_point(keys.cpu().numpy(), 2.0)
    first = runs.levels.new_tensor([min(rows) for rows in near])
    noisy = (values - values[first]).abs() > _LEAST_NOISE
    noisy = noisy if runs.se is None else noisy | (runs.se > 0)
    return replace(runs, exact=(first == runs.numbers) & ~torch.isin(runs.levels, runs.levels[noisy]))


class ExactRuns:
    """The white term of some runs that are marked, at some hyperparameters.

    :ivar levels: `(L,)` 1 at each level whose runs are exact, and otherwise 0.
    :ivar of_runs: the term at the runs.
    """

    def __init__(self, model: Model, runs: Runs, values: Values) -> None:
        assert runs.exact is not None
        exact, self._model = runs.exact.to(runs.x.dtype), model
        self.levels = exact.new_zeros(model.num_levels).index_add(0, runs.levels, exact).clamp_max(1)
        self._usual = model.noise.by_level(values).sqrt() * self.levels
        weights = model.noise.of_runs(values, runs.levels, runs.numbers).sqrt() * exact
        self._excess = (weights - select_levels(self._usual, runs.levels) * exact).unsqueeze(-1)
        self._keys = _keys(model, runs.x, runs.levels)
        self.of_runs = Features(Roughness(), self._keys.unsqueeze(-3), weights.unsqueeze(-2))

    def at(self, x: Tensor, levels: Tensor) -> Features:
        """The term at `(..., m, D)` raw inputs. It is larger at those of an outlier."""
        keys = _keys(self._model, x.detach(), levels)
        weights = select_levels(self._usual, levels) + (_coincide(keys, self._keys, False) @ self._excess)[..., 0]
        return Features(Roughness(), keys.unsqueeze(-3), weights.unsqueeze(-2))
