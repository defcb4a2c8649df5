"""The first table of runs: space-filling at each level, at every distance from the centre, and nested."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from scipy.stats import qmc, truncnorm
from torch import Tensor

from mfgp_embed.data.categories import is_blank_label
from mfgp_embed.data.limits import MAX_ROWS
from mfgp_embed.data.names import listed
from mfgp_embed.next_runs.space import Space
from mfgp_embed.next_runs.suggestion import affords
from mfgp_embed.reliability.scatter import FARTHEST_SCORE, Scatter
from mfgp_embed.study.specification import Run, Source, Specification

# By default the first design takes this share of the budget, split evenly between the levels. The cheapest level
# gets at most the first number of runs per input, the others the second, and each the fewest if the budget allows.
_SHARE, _CHEAP_PER_INPUT, _DEAR_PER_INPUT, _FEWEST = 1 / 3, 10, 5, 3
# A larger Latin hypercube fills the space well enough without the search that lowers its discrepancy. With 4 rows or
# fewer, that search cycles between equal arrangements.
_MOST_OPTIMISED = 500
# With many inputs, a Latin hypercube's runs lie at nearly one distance from the centre, where a fit cannot tell a small
# square in every input from the mean. So these shares of the runs are drawn inwards, and pushed outwards by the factor.
# Up to `_FEW_INPUTS` the distances vary enough as they are.
_INWARD, _OUTWARD, _PUSH, _FEW_INPUTS = 0.2, 0.1, 3.0, 3
# The centre of a constrained region is the mean of at least this many of its points.
_CENTRE_POINTS = 256
# Uncertain inputs are spread as if failure lay this many standard deviations away, in a direction that is not known.
_LIKELY_INDEX = 4.0


def design(study: Source, sizes: Sequence[int] | None = None, *, random_state: int | None = None) -> pd.DataFrame:
    """A space-filling first table, in which each level's designs are among those of the level below.

    :param study: the path of a study file, or a mapping of its keys. Only `inputs` is required.
    :param sizes: runs at each level, cheapest first. By default the study's own, or a third of its budget's worth.
    :param random_state: in place of the study's seed.
    :return: a row per run, cheapest level first: the inputs, `fidelity`, and an empty column for each output.

    Example::

        runs = design({"inputs": {"span": [8, 12]}, "levels": {"coarse": 1, "fine": 10}}, [40, 10])
    """
    specification = Specification(study, sizes=sizes, seed=random_state)
    return specification.table(first_runs(specification))


def _sizes(study: Specification, covered: Sequence[int]) -> list[int]:
    """The checked sizes of the first design. By default, levels that earlier runs have `covered` get none."""
    sizes, budget, costs = study.settings.sizes, study.settings.budget, study.costs
    if sizes is None:
        if budget is None:
            raise study.fault("Give the number of runs at each level as 'sizes' (--sizes), or give a 'budget'.")
        inputs = int(study.space.free.sum())
        most = [_CHEAP_PER_INPUT * inputs] + [_DEAR_PER_INPUT * inputs] * (len(costs) - 1)
        shares = [min(int(_SHARE * budget / len(costs) / cost), cap) for cost, cap in zip(costs, most, strict=True)]
        for fewest in range(_FEWEST, 0, -1):
            sizes = [0 if level in covered else max(size, fewest) for level, size in enumerate(shares)]
            if affords(budget, np.dot(sizes, costs)):
                break
        assert sizes is not None
        return sizes
    if len(sizes) != len(costs):
        raise study.fault(
            f"The number of sizes is {len(sizes)}, but the number of levels is {len(costs)} ({listed(study.labels)})."
        )
    if not covered and (sizes != sorted(sizes, reverse=True) or not sizes[0]):
        raise study.fault(
            f"Bad sizes {listed(sizes)}: give them cheapest level first. The cheapest needs a run, and no level may "
            "have more than the one below, since the design is nested."
        )
    return sizes


def first_runs(study: Specification, earlier: Sequence[Run] = (), within_budget: bool = False) -> list[Run]:
    """The first design, beside `earlier` runs that succeeded. Default sizes shrink to fit a space with fewer designs.

    :param within_budget: refuse it unless the budget pays for it, and for a run at each level that it leaves out.
    """
    for name, labels in study.space.labels.items():
        for label in filter(is_blank_label, map(str, labels)):
            raise study.fault(f"A table would read the label {label!r} of {name!r} as a blank. Call it 'none', say.")
    covered, budget = [run.level for run in earlier], study.settings.budget
    sizes = _sizes(study, covered)
    if sum(sizes) + len(earlier) > MAX_ROWS:
        raise study.fault(f"There would be {sum(sizes) + len(earlier):,} runs, and a fit takes at most {MAX_ROWS:,}.")
    x = nested_designs(study.space, sizes, np.random.default_rng(study.settings.seed))
    x = x if study.scatter is None else _distinct(_into_the_tails(study.space, study.scatter, x))
    if len(x) < max(sizes) and study.settings.sizes is not None:
        raise study.fault(f"The sizes ask for {max(sizes)} designs, but only {len(x)} different ones were found.")
    sizes = [min(size, len(x)) for size in sizes]
    needed = [max(size, int(level not in covered)) for level, size in enumerate(sizes)]
    if within_budget and budget is not None and not affords(budget, cost := np.dot(needed, study.costs)):
        raise study.fault(
            f"The first fit needs runs of sizes {listed(needed)}. That costs {cost:g}, but the budget is {budget:g}."
        )
    return [Run(row, level, "design") for level, size in enumerate(sizes) for row in x[:size].tolist()]


def nested_designs(space: Space, sizes: Sequence[int], rng: np.random.Generator) -> Tensor:
    """Up to `max(sizes)` different designs, of which the first n fill the space for each n among the sizes.

    The first is the centre.
    """
    count = max(sizes)
    if not count:
        return space.lower.new_zeros(0, len(space.columns))
    sizes, inputs = sorted({*sizes, 0}), int(space.numeric.sum())
    scales = np.concatenate([_radial_scales(size, inputs, rng) for size in np.diff(sizes).tolist()])
    x = _constrained(space, scales, rng) if space.linear else _nested_latin(space, sizes, scales, rng)
    if len(x := _distinct(x)) < count:
        others = space.every_design(10 * count)
        others = space.sample(4 * count, rng) if others is None else others[rng.permutation(len(others))]
        x = _distinct(torch.cat([x, others]))[:count]
    return x


def _into_the_tails(space: Space, scatter: Scatter, x: Tensor) -> Tensor:
    """Designs with their uncertain numbers moved from even shares of the bounds to a widened distribution."""
    columns = [space.columns.index(name) for name in scatter.inputs.names]
    shares = ((x - space.lower) / (space.upper - space.lower))[:, columns].nan_to_num(0.5).numpy()
    spread = math.sqrt(1 + _LIKELY_INDEX**2 / max(len(columns), 1))
    u = truncnorm.ppf(shares, -FARTHEST_SCORE / spread, FARTHEST_SCORE / spread, scale=spread).round(12)
    made = scatter.made(space, space.lower, np.pad(u, [(0, 0), (0, len(scatter.sds))]))
    return made.where(~space.labelled & torch.isin(torch.arange(x.shape[1]), torch.tensor(columns)), x)


def _distinct(x: Tensor) -> Tensor:
    return x[np.sort(np.unique(x.numpy(), axis=0, return_index=True)[1])]


def _radial_scales(count: int, inputs: int, rng: np.random.Generator) -> np.ndarray:
    """Factors for the distances of `count` runs from the centre, in random order. The first is 1."""
    inward, outward = (round(share * count * max(1 - _FEW_INPUTS / max(inputs, 1), 0)) for share in (_INWARD, _OUTWARD))
    scales = np.r_[(np.arange(inward) + 1) / (inward + 1), np.full(outward, _PUSH), np.ones(count - inward - outward)]
    return np.r_[scales[-1], rng.permutation(scales[:-1])]


def _constrained(space: Space, scales: np.ndarray, rng: np.random.Generator) -> Tensor:
    """Even points of the region, of which some are drawn towards its centre. Outwards they would leave the region."""
    x = space.sample(max(len(scales), _CENTRE_POINTS), rng)
    centre, x = space.to_unit(x).mean(0), x[: len(scales)]
    shares = x.new_tensor([0, *scales[1 : len(x)]]).clamp_max(1)
    moved = space.to_raw(centre.lerp(space.to_unit(x), shares[:, None]))
    moved = space.settle(x.where(space.labelled, moved), len(x))
    return moved.where(space.holds(moved)[:, None], x)


def _nested_latin(space: Space, sizes: Sequence[int], scales: np.ndarray, rng: np.random.Generator) -> Tensor:
    """A Latin hypercube whose first n rows take one value from each n-th of every column, for each n of the sizes.

    The rows that a size adds to the next smaller one are paired up by the ranks of an optimised Latin hypercube of
    their own, whose rows are scaled about the centre. That spreads their radii, and leaves each column's values alone.

    :param sizes: ascending from 0.
    """
    inputs, layers = len(space.columns), []
    values = np.sort(qmc.LatinHypercube(inputs, rng=rng).random(sizes[-1]), axis=0)
    values[len(values) // 2] = 0.5
    for smaller in reversed(sizes[:-1]):
        kept, [centre] = np.zeros(values.shape, bool), np.flatnonzero(values[:, 0] == 0.5)
        for part in range(smaller):
            first, last = (math.floor(len(values) * edge / smaller + 0.5) for edge in (part, part + 1))
            kept[centre if first <= centre < last else rng.integers(first, last, inputs), np.arange(inputs)] = True
        kept[centre] = True
        own, values = (values.T[mask.T].reshape(inputs, -1).T for mask in (~kept, kept))
        count = len(own) + (not smaller)  # the smallest design's most central row gives way to the centre
        optimization = "random-cd" if inputs > 1 and 4 < count <= _MOST_OPTIMISED else None
        pattern = qmc.LatinHypercube(inputs, optimization=optimization, rng=rng).random(count) - 0.5
        if not smaller:
            pattern = np.delete(pattern, np.square(pattern).sum(1).argmin(), 0)
        pattern *= np.where(space.labelled.numpy(), 1, scales[len(values) :][: len(own), None])
        layers.append(np.take_along_axis(own, pattern.argsort(0).argsort(0), axis=0))
    return space.from_shares(np.vstack([values, *layers[::-1]]))
