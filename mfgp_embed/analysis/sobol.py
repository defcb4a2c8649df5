"""Sobol' indices of functions drawn from the posterior.

One Sobol' design is cut into blocks, and each draw's functions are evaluated on a block of their own. A block is too
small to be accurate alone, so its error is measured on a reference function, one draw's mean, and taken off: a
control variate. What error remains widens the intervals, and falls with more samples.

Every estimator is a quadratic form in the output's values. So it is computed once, as a matrix, for a few coordinates
in which a curve is linear, and any column's index or the whole curve's follows from that matrix.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import linalg, stats
from torch import Tensor

from mfgp_embed.analysis.distributions import over_the_runs, read_distributions
from mfgp_embed.analysis.expansion import Draw, Expansion, expansions
from mfgp_embed.analysis.intervals import with_interval
from mfgp_embed.data.arrays import whole_number
from mfgp_embed.data.names import listed
from mfgp_embed.errors import DataError, SettingsError, warn
from mfgp_embed.execution.tasks import Seed
from mfgp_embed.surrogate.fit import Fit, Fitted, fit_of

_BLOCKS, _FUNCTIONS_PER_BLOCK = 32, 8
_ANCHORS = 192
# A block has rows x (2 inputs + 2) points. By default it gets the most rows that keep it within this many.
_POINTS_PER_BLOCK = 24_000
_FEWEST_ROWS, _MOST_DEFAULT_ROWS, _MOST_ROWS = 16, 512, 2**15
_MOST_ALONG = 500
# A curve that is modelled by its logarithm is interpolated from some of its columns. They are chosen on this many
# sampled curves, to miss at most this share of the variance, and number at most this many more than the coefficients.
_TRIAL_CURVES, _MISSED, _EXTRA_COLUMNS = 512, 1e-5, 32


def sobol_indices(
    model: Fitted,
    inputs: Mapping[str, Any] | None = None,
    *,
    samples: int | None = None,
    level: int | None = None,
    along: bool = False,
    random_state: int = 0,
) -> pd.DataFrame:
    """The share of each output's variance that is due to each input, alone and with its interactions.

    :param inputs: independent distributions by name, as for `propagate`. By default each input is uniform over its
        range in the runs, or over its labels, or over its values if the runs repeat just a few, as those of a switch.
    :param samples: base points for each of 32 posterior draws, a power of 2. By default 512, or fewer for many inputs.
    :param along: give a curve's columns indices of their own too, for at most 500 that are evenly spaced. Its pattern
        always has those of the whole curve, in which each column counts by its variance.
    :return: a row for each (output, input) that scatters, by falling total index. The columns are `first_order` and
        `total`, each followed by the `_lower` and `_upper` ends of its 95% interval. An output that does not vary
        gets NaN, and a warning.
    """
    fit = fit_of(model)
    index, seed, data = fit.level(level), whole_number(random_state, "random_state", 0), fit.data
    if fit.region.ties:
        warn(describe_ties(fit))
    distributions = over_the_runs(data, index) if inputs is None else read_distributions(inputs, data, index)
    varying = list(distributions.varying)
    if not varying:
        raise DataError("Every input is constant in the runs, so none has an index.")
    rows = _rows(samples, len(varying))
    unit = stats.qmc.Sobol(2 * len(varying), rng=seed).random(_BLOCKS * rows)
    a, b = fit.points(distributions.table(np.concatenate(np.hsplit(unit, 2))), index).chunk(2)
    names = pd.Index([data.input_names[position] for position in varying], name="input")
    tables = []
    for output in expansions(fit, index):
        shown = columns_along(output)[: None if along else 0]
        if output.groups[0].varies_at(index):
            moved = torch.eye(a.shape[1], dtype=torch.bool, device=a.device)[varying]
            generator = Seed((seed, "sobol")).generator(a.device)
            first, total = sampled_indices(output, a.chunk(_BLOCKS), b.chunk(_BLOCKS), moved, shown, generator)
        else:
            warn_of_no_variation(output.name)
            first, total = np.full((2, 1, 1 + len(shown), len(varying)), np.nan)
        order = np.argsort(-total[:, 0].mean(0).clip(0, 1), kind="stable")
        columns = with_interval("first_order", first[..., order]) | with_interval("total", total[..., order])
        outputs = pd.Index([output.name, *(output.columns[column] for column in shown)], name="output")
        tables.append(pd.DataFrame(columns, pd.MultiIndex.from_product([outputs, names[order]])).clip(0, 1))
    return pd.concat(tables)


def warn_of_no_variation(name: str) -> None:
    """Say why an output's table has no numbers."""
    warn(f"The output {name!r} does not vary, so its inputs are not ranked.")


def describe_ties(fit: Fit) -> str:
    """What follows for the inputs that the runs tie together."""
    return (
        f"The inputs {listed(fit.region.ties)} are tied together in every run, so their effects cannot be told apart "
        "and their ranking is arbitrary. Leave out one that follows from the others."
    )


def columns_along(output: Expansion) -> np.ndarray:
    """Evenly spaced columns of a curve. A scalar has none."""
    count = len(output.columns) if output.curve else 0
    return np.linspace(0, count - 1, min(count, _MOST_ALONG)).round().astype(int)


def _rows(samples: int | None, inputs: int) -> int:
    if samples is None:
        affordable = max(_POINTS_PER_BLOCK // (2 * inputs + 2), _FEWEST_ROWS)
        return min(2 ** (affordable.bit_length() - 1), _MOST_DEFAULT_ROWS)
    rows = whole_number(samples, "samples", _FEWEST_ROWS, _MOST_ROWS)
    if rows & (rows - 1):
        raise SettingsError(f"samples must be a power of 2, such as {2 ** rows.bit_length()}, not {rows}.")
    return rows


@torch.inference_mode(False)
def sampled_indices(
    output: Expansion,
    blocks_a: Sequence[Tensor],
    blocks_b: Sequence[Tensor],
    moved: Tensor,
    columns: np.ndarray,
    generator: torch.Generator,
) -> np.ndarray:
    """`(2, functions, 1 + columns, G)` first-order and total indices, of the whole output and of some columns.

    :param blocks_a: `(rows, D)` points for each posterior draw; `blocks_b` has as many that are independent of them.
    :param moved: `(G, D)` masks of the inputs that each index is of.
    """
    a, blocks = torch.cat(list(blocks_a)), len(blocks_a)
    reference, references, found = Draw(output, 0.5, smooth=True), [], []
    coordinates, modes = _linearised(output, a, generator)
    modes = modes / np.abs(modes).max()  # the squares could overflow
    forms = np.stack([modes @ modes.T, *(np.outer(mode, mode) for mode in modes.T[columns])])
    piece = max(_POINTS_PER_BLOCK // 8 // (2 * len(moved) + 2), 1)  # rows whose points are in memory at a time
    for block, (block_a, block_b) in enumerate(zip(blocks_a, blocks_b, strict=True)):
        anchors = a[torch.randperm(len(a), generator=generator, device=a.device)[:_ANCHORS]]
        draw = Draw(output, (block + 0.5) / blocks, smooth=True)
        functions = draw.functions(anchors, _FUNCTIONS_PER_BLOCK, generator)
        moments: Any = 0.0
        for rows_a, rows_b in zip(block_a.split(piece), block_b.split(piece), strict=True):
            # The estimators multiply values within a row only, so a row is the group that must be sampled jointly.
            x = output.data.with_fillers(_mixed(rows_a, rows_b, moved))
            sampled = torch.cat([each.at_groups(x) for each in functions], -1)
            values = coordinates(torch.cat([reference.mean(x)[..., None, :], sampled], -2))
            moments = moments + _moments(values.cpu().numpy()) * len(x) / len(block_a)
        references.append(moments[:1].copy())
        found.append(_indices(moments, forms))
    indices = np.stack(found, 1)  # (2, blocks, 1 + functions, forms, inputs)
    own, errors = indices[:, :, 1:], indices[:, :, :1] - _indices(np.mean(references, 0), forms)[:, None]
    # By regression over the blocks, since an uncertain input may matter to the reference and not to the other draws.
    centred = errors - errors.mean(1, keepdims=True)
    covariance, variance = ((each * centred).mean((1, 2), keepdims=True) for each in (own, centred))
    slope = (covariance / variance.clip(min=np.finfo(float).tiny)).clip(0, 1)
    # The reference's own indices are a mean over the blocks, so this share of a block's error stays in the intervals.
    return (own - slope * errors * (1 - blocks**-0.5)).reshape(2, -1, len(forms), len(moved))


def _linearised(
    output: Expansion, x: Tensor, generator: torch.Generator
) -> tuple[Callable[[Tensor], Tensor], np.ndarray]:
    """A map from the coefficients to r coordinates, and `(r, P)` modes in which the output is linear in those.

    For a logged curve, the coordinates are its values in the columns that a pivoted QR factorisation picks (Q-DEIM).
    """
    if not output.logged:
        return lambda coefficients: coefficients, output.modes.cpu().numpy()
    curves = output.values(Draw(output, 0.5, smooth=True).sample(x[:_TRIAL_CURVES], 1, generator)[:, 0])
    centre, sd = curves.mean(0), curves.std(0)
    scale = sd.where(sd > 0, 1.0)
    _, singular, basis = np.linalg.svd(((curves - centre) / scale).cpu().numpy(), full_matrices=False)
    needed = 1 + int((np.cumsum(singular**2) < (1 - _MISSED) * np.sum(singular**2)).sum())
    basis = basis[: min(needed, len(output.modes) + _EXTRA_COLUMNS)]
    chosen = linalg.qr(basis, mode="r", pivoting=True)[1][: len(basis)].tolist()
    modes = np.linalg.solve(basis[:, chosen], basis) * sd.cpu().numpy()
    return lambda coefficients: (output.values(coefficients, chosen) - centre[chosen]) / scale[chosen], modes


def _mixed(a: Tensor, b: Tensor, moved: Tensor) -> Tensor:
    """`(rows, 2 (1 + G), D)`: a, then a with each group of inputs in turn taken from b, then the same for b."""
    pair, masks = torch.stack([a, b], 1)[:, :, None], torch.cat([torch.zeros_like(moved[:1]), moved])
    return pair.flip(1).where(masks, pair).flatten(1, 2)


def _moments(values: np.ndarray) -> np.ndarray:
    """Means over the rows of `(rows, 2 (1 + inputs), functions, r)` values f at the points of `_mixed`.

    Moving one input from a to b changes f by d_a among the others of a, and by d_b among those of b. The two share only
    that input, so E[d_a d_b] is twice the variance of its main effect. Both factors vanish with the input's influence,
    which makes this far more accurate for small indices than Saltelli's estimator, where one factor is f itself. The
    total effect is Jansen's, E[d^2] / 2.

    :return: `(functions, 2 + 2 inputs, r, r)`: E[f] in every row, E[f f'], the main effects, and the total effects.
    """

    def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left @ right.swapaxes(-1, -2) / left.shape[-1]

    f = np.concatenate(np.split(values.transpose(2, 1, 3, 0), 2, 1), -1)  # (functions, 1 + inputs, r, 2 rows)
    base, changes = f[:, :1], f[:, 1:] - f[:, :1]
    effects = -product(*np.split(changes, 2, -1)) / 2, product(changes, changes) / 2
    return np.concatenate([product(np.ones_like(base), base), product(base, base), *effects], 1)


def _indices(moments: np.ndarray, forms: np.ndarray) -> np.ndarray:
    """`(2, functions, forms, inputs)` from those moments, for `(forms, r, r)` quadratic forms in f."""
    mean, forms = moments[:, :1, :1], forms.reshape(len(forms), -1)
    parts = np.concatenate([moments[:, 1:2] - mean.swapaxes(-1, -2) * mean, moments[:, 2:]], 1)
    found = (parts.reshape(*parts.shape[:2], -1) @ forms.T).swapaxes(1, 2)
    variance = np.where(found[..., :1] > 0, found[..., :1], np.nan)  # a column may be constant
    return np.stack(np.split(found[..., 1:] / variance, 2, -1))
