"""How much each input moves an output: its total Sobol' index over the runs' own values, as a share of them all.

The gradient would be cheaper, but it overrates an input whose effect is steep at one end of its range.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy.stats import qmc

from mfgp_embed.analysis.pick_freeze import SobolDesign, columns_along, sampled_indices
from mfgp_embed.execution.tasks import Seed
from mfgp_embed.surrogate.expansion import expansions
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.uncertain.of_model import values_in_runs

# The cost grows with the indices, so only the inputs with the largest gradients get one each. The others share one,
# which is divided among them by their gradients.
_MOST_INDICES = 20
# A few blocks rank the inputs. More narrow the intervals, but each costs a factorisation, so a large table has few.
_BLOCKS, _FEW_BLOCKS, _MANY_RUNS, _POINTS_PER_BLOCK = 16, 4, 1000, 2048
# The gradient is misleading for an input whose share of it exceeds its activity by this much.
_STEEP = 0.3


class Activity(NamedTuple):
    """The shares of D inputs, which sum to 1, or are zero if the output does not vary."""

    draws: np.ndarray  # (functions, D) for functions drawn from the posterior
    along: np.ndarray  # (len(columns), D) their means at some columns of a curve
    columns: list[str]
    steep: list[str]  # the inputs that have far more of the gradient's mean square, and so of the directions

    @property
    def order(self) -> list[int]:
        """The inputs' positions, the most active first."""
        return np.argsort(-self.draws.mean(0), kind="stable").tolist()


_KNOWN: WeakKeyDictionary[FittedOutput, Activity] = WeakKeyDictionary()  # A report asks once for each of its plots.


def activity(fit: Fit, output: FittedOutput) -> Activity:
    """That of the top level, for one of `fit.described`, to a few per cent."""
    if output not in _KNOWN:
        _KNOWN[output] = measure_activity(fit, output, False)
    return _KNOWN[output]


def like_the_runs(fit: Fit, name: str, unit: np.ndarray) -> torch.Tensor:
    """`(m, D)` points from as many of the unit cube. Each input has the values that it has in an output's runs."""
    pairs = zip(values_in_runs(fit.data[fit.data.y[:, fit.columns[name]].isfinite().any(1)]), unit.T, strict=True)
    return fit.data.x.new_tensor(np.stack([values[(share * len(values)).astype(int)] for values, share in pairs], 1))


def measure_activity(fit: Fit, output: FittedOutput, precise: bool) -> Activity:
    """The same anew. If `precise`, there are enough functions for intervals."""
    [expansion] = (each for each in expansions(fit, fit.top) if each.name == output.name)
    names, columns, slopes = fit.data.input_names, columns_along(expansion), output.subspace.activity.cpu().numpy()
    if not output.varies:
        return Activity(np.zeros((1, len(names))), np.zeros((0, len(names))), [], [])
    group = (-slopes.mean(0)).argsort(kind="stable").argsort().clip(max=_MOST_INDICES)
    moved = np.arange(group.max() + 1)[:, None] == group
    blocks = _BLOCKS if precise and output.runs.size <= _MANY_RUNS else _FEW_BLOCKS
    rows = 2 ** int(np.log2(_POINTS_PER_BLOCK / (2 * len(moved) + 2)))
    # Sobol' points are the most even in their first coordinates, so those go to the most active inputs.
    unit = qmc.Sobol(2 * len(names), rng=0).random(blocks * rows)
    place = 2 * group.argsort(kind="stable").argsort()
    a, b = (like_the_runs(fit, output.name, unit[:, place + k]) for k in (0, 1))
    generator, masks = Seed(("activity",)).generator(a.device), torch.tensor(moved, device=a.device)
    found = sampled_indices(expansion, SobolDesign(a, b, masks), blocks, columns, generator)
    totals = np.nan_to_num(found[..., len(moved) :]).clip(min=0)
    slopes = slopes[np.arange(len(totals)) * len(slopes) // len(totals)].clip(min=1e-100)
    within = slopes / (slopes @ moved.T)[:, group]
    draws, along = _shares(totals[:, 0, group] * within), _shares(totals[:, 1:].mean(0)[:, group] * within.mean(0))
    steep = [name for name, excess in zip(names, slopes.mean(0) - draws.mean(0), strict=True) if excess > _STEEP]
    return Activity(draws, along, [expansion.columns[k] for k in columns], steep)


def _shares(parts: np.ndarray) -> np.ndarray:
    return parts / parts.sum(-1, keepdims=True).clip(min=np.finfo(float).tiny)
