"""Sobol' indices of functions drawn from the posterior.

One Sobol' design is cut into blocks, and each draw's functions are evaluated on a block of their own. A block is too
small to be accurate alone, so its error is measured on a reference function, one draw's mean, and taken off: a
control variate. What error remains widens the intervals, and falls with more samples.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from mfgp_embed.analysis.distributions import over_the_runs, read_distributions
from mfgp_embed.analysis.intervals import whole_number, with_interval
from mfgp_embed.analysis.sample_functions import SampleFunctions, mean_at
from mfgp_embed.analysis.sensitivity import warn_of_no_variation
from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.execution.tasks import Seed
from mfgp_embed.surrogate.estimator import MultiFidelityGP
from mfgp_embed.surrogate.output import FittedOutput

_BLOCKS, _FUNCTIONS_PER_BLOCK = 32, 8
_ANCHORS = 192
# A block has rows x (2 inputs + 2) points. By default it gets the most rows that keep it within this many.
_POINTS_PER_BLOCK = 24_000
_FEWEST_ROWS, _MOST_DEFAULT_ROWS, _MOST_ROWS = 16, 512, 2**15


def sobol_indices(
    model: MultiFidelityGP,
    inputs: Mapping[str, Any] | None = None,
    *,
    samples: int | None = None,
    level: int | None = None,
    random_state: int = 0,
) -> pd.DataFrame:
    """The share of each output's variance that is due to each input, alone and with its interactions.

    :param inputs: independent distributions by name, as for `propagate`. By default each input is uniform over its
        range in the runs.
    :param samples: base points for each of 32 posterior draws, a power of 2. By default 512, or fewer for many inputs.
    :return: a row for each (output, input) that scatters, by falling total index. The columns are `first_order` and
        `total`, each followed by the `_lower` and `_upper` ends of its 95% interval. An output that does not vary
        gets NaN, and a warning.
    """
    index, seed, data = model._level(level), whole_number(random_state, "random_state", 0), model._state.data
    distributions = over_the_runs(data) if inputs is None else read_distributions(inputs, data)
    varying = list(distributions.varying)
    if not varying:
        raise DataError("Every input is constant in the runs, so none has an index.")
    rows = _rows(samples, len(varying))
    unit = stats.qmc.Sobol(2 * len(varying), rng=seed).random(_BLOCKS * rows)
    a, b = model._points(distributions(np.concatenate(np.hsplit(unit, 2)))).chunk(2)
    names = pd.Index([data.input_names[position] for position in varying], name="input")
    tables = {}
    for output in model._state.outputs:
        if output.varies_at(index):
            first, total = _posterior(output, a, b, varying, index, Seed((seed, "sobol")).generator(a.device))
        else:
            warn_of_no_variation(output)
            first, total = np.full((2, 1, len(varying)), np.nan)
        columns = with_interval("first_order", first) | with_interval("total", total)
        table = pd.DataFrame(columns, names).clip(0, 1)
        tables[output.name] = table.sort_values("total", ascending=False, kind="stable")
    return pd.concat(tables, names=["output"])


def _rows(samples: int | None, inputs: int) -> int:
    if samples is None:
        affordable = max(_POINTS_PER_BLOCK // (2 * inputs + 2), _FEWEST_ROWS)
        return min(2 ** (affordable.bit_length() - 1), _MOST_DEFAULT_ROWS)
    rows = whole_number(samples, "samples", _FEWEST_ROWS, _MOST_ROWS)
    if rows & (rows - 1):
        raise SettingsError(f"samples must be a power of 2, such as {2 ** rows.bit_length()}, not {rows}.")
    return rows


@torch.inference_mode(False)
def _posterior(
    output: FittedOutput, a: Tensor, b: Tensor, varying: list[int], level: int, generator: torch.Generator
) -> np.ndarray:
    """`(2, functions, inputs)` first-order and total indices."""
    draws = len(output.kept)
    reference, references, found = output.predictive(draws // 2).smooth(), [], []
    piece = max(_POINTS_PER_BLOCK // 8 // (2 * len(varying) + 2), 1)  # rows whose points are in memory at a time
    for block, (block_a, block_b) in enumerate(zip(a.chunk(_BLOCKS), b.chunk(_BLOCKS), strict=True)):
        anchors = a[torch.randperm(len(a), generator=generator, device=a.device)[:_ANCHORS]]
        predictive = output.predictive((2 * block + 1) * draws // (2 * _BLOCKS)).smooth()
        functions = SampleFunctions(predictive, anchors, level, _FUNCTIONS_PER_BLOCK, generator)
        pieces = []
        for rows_a, rows_b in zip(block_a.split(piece), block_b.split(piece), strict=True):
            # The estimators multiply values within a row only, so a row is the group that must be sampled jointly.
            x = _mixed(rows_a, rows_b, varying)
            pieces.append(torch.cat([mean_at(reference, x, level)[..., None], functions.at_groups(x)], -1))
        values = torch.cat(pieces).cpu().numpy()
        references.append(values[..., :1].copy())
        found.append(_indices(values))
    indices = np.stack(found, 1)  # (2, blocks, 1 + functions, inputs)
    own, errors = indices[:, :, 1:], indices[:, :, :1] - _indices(np.concatenate(references))[:, None]
    # By regression over the blocks, since an uncertain input may matter to the reference and not to the other draws.
    centred = errors - errors.mean(1, keepdims=True)
    covariance, variance = ((each * centred).mean((1, 2), keepdims=True) for each in (own, centred))
    slope = (covariance / variance.clip(min=np.finfo(float).tiny)).clip(0, 1)
    return (own - slope * errors).reshape(2, -1, len(varying))


def _mixed(a: Tensor, b: Tensor, varying: list[int]) -> Tensor:
    """`(rows, 2 (1 + inputs), D)`: a, then a with each varying input in turn taken from b, then the same for b."""
    pair = torch.stack([a, b], 1)
    x = pair[:, :, None].repeat(1, 1, 1 + len(varying), 1)
    x[:, :, list(range(1, 1 + len(varying))), varying] = pair.flip(1)[..., varying]
    return x.flatten(1, 2)


def _indices(values: np.ndarray) -> np.ndarray:
    """`(2, functions, inputs)` from `(rows, 2 (1 + inputs), functions)` values at the points of `_mixed`."""
    rows, points, functions = values.shape
    # scipy squeezes one function of one input to a scalar, on which it then fails; hence the copy of the last.
    from_a, from_b = np.split(np.concatenate([values, values[..., -1:]], -1).transpose(1, 2, 0), 2)
    f = np.concatenate([from_a, from_b], -1)
    design = {"f_A": f[0], "f_B": np.roll(f[0], rows, -1), "f_AB": f[1:]}
    result = stats.sobol_indices(func=design, n=2 * rows, method=_symmetric, rng=0)
    return np.reshape([result.first_order, result.total_order], (2, functions + 1, points // 2 - 1))[:, :-1]


def _symmetric(f_A: np.ndarray, f_B: np.ndarray, f_AB: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimators for a design whose second half is its first with A and B exchanged. The total index is Jansen's.

    Moving one input from a to b changes f by d_a among the others of a, and by d_b among those of b. The two share only
    that input, so E[d_a d_b] is twice the variance of its main effect. Both factors vanish with the input's influence,
    which makes this far more accurate for small indices than scipy's default, where one factor is f itself.
    """
    changes, variance = f_AB - f_A, np.var([f_A, f_B], axis=(0, -1))
    forth, back = np.split(changes, 2, -1)
    return (-(forth * back).mean(-1) / (2 * variance)).T, ((changes**2).mean(-1) / (2 * variance)).T
