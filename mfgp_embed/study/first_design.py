"""The first table of runs: space-filling at each level, at every distance from the centre, and nested."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from scipy.optimize import linear_sum_assignment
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


def first_runs(study: Specification, earlier: Sequence[Run] = (), within_budget: bool = False) -> list[Run]:
    """The first design, beside `earlier` runs that succeeded. Default sizes shrink to fit a space with fewer designs.

    :param within_budget: refuse it unless the budget pays for it, and for a run at each level that it leaves out.
    """
    for name, labels in study.space.labels.items():
        for label in filter(is_blank_label, map(str, labels)):
            raise study.fault(f"A table would read the label {label!r} of {name!r} as a blank. Call it 'none', say.")
    covered, given, budget = {run.level for run in earlier}, study.settings.sizes, study.settings.budget
    sizes = _default_sizes(study, covered) if given is None else given
    if len(sizes) != len(study.labels) or not (covered or not given or (given[0] and given[::-1] == sorted(given))):
        raise study.fault(
            f"Bad sizes {sizes}: give one for each of the levels {listed(study.labels)}, cheapest level first. "
            "That one needs a run, and no level may have more than the one below, since the design is nested."
        )
    if sum(sizes) + len(earlier) > MAX_ROWS:
        raise study.fault(f"There would be {sum(sizes) + len(earlier):,} runs, and a fit takes at most {MAX_ROWS:,}.")
    x = _nested_designs(study, sizes) if any(sizes) else torch.zeros(0)
    if given and len(x) < max(given):
        raise study.fault(f"The sizes ask for {max(given)} designs, but only {len(x)} different ones were found.")
    needed = [max(min(size, len(x)), int(level not in covered)) for level, size in enumerate(sizes)]
    if within_budget and budget is not None and not affords(budget, cost := np.dot(needed, study.costs)):
        raise study.fault(f"The first fit needs {needed} runs. That costs {cost:g}, but the budget is {budget:g}.")
    return [Run(row, level, "design") for level, size in enumerate(sizes) for row in x[:size].tolist()]


def _default_sizes(study: Specification, covered: set[int]) -> list[int]:
    """Levels that earlier runs have `covered` get none."""
    budget, costs = study.settings.budget, np.array(study.costs)
    if budget is None:
        raise study.fault("Give the number of runs at each level as 'sizes' (--sizes), or give a 'budget'.")
    most = int(study.space.free.sum()) * np.array([_CHEAP_PER_INPUT] + [_DEAR_PER_INPUT] * study.top)
    shares, wanted = np.minimum(_SHARE * budget / len(costs) / costs, most), ~np.isin(range(len(costs)), list(covered))
    options = [shares.clip(fewest).astype(int) * wanted for fewest in range(_FEWEST, 0, -1)]
    return list(map(int, next((sizes for sizes in options if affords(budget, sizes @ costs)), options[-1])))


def _nested_designs(study: Specification, sizes: Sequence[int]) -> Tensor:
    """Up to `max(sizes)` different designs from the centre on, of which the first n fill the space for each size n."""
    space, rng, count = study.space, np.random.default_rng(study.settings.seed), max(sizes)
    ends, inputs = sorted({1, *sizes} - {0}), int(space.numeric.sum())
    scales = [_radial_scales(added, inputs, rng) for added in np.diff(ends).tolist()]
    x = _constrained(space, np.hstack([0, *scales]), rng) if space.linear else _nested_latin(space, scales, rng)
    if len(x := _distinct(x)) < count:
        others = space.every_design(10 * count)
        others = space.sample(4 * count, rng) if others is None else others[rng.permutation(len(others))]
        x = _distinct(torch.cat([x, others]))[:count]
    return _distinct(_into_the_tails(space, study.scatter, x)) if study.scatter.inputs.names else x


def _into_the_tails(space: Space, scatter: Scatter, x: Tensor) -> Tensor:
    """Designs with their continuous uncertain inputs moved from even shares of the bounds to a widened distribution."""
    columns = [space.columns.index(name) for name in scatter.inputs.names]
    shares = ((x - space.lower) / (space.upper - space.lower)).where(space.continuous, 0.5)[:, columns].numpy()
    spread = math.sqrt(1 + _LIKELY_INDEX**2 / len(columns))
    u = truncnorm.ppf(shares, -FARTHEST_SCORE / spread, FARTHEST_SCORE / spread, scale=spread).round(12)
    made = scatter.made(space, space.lower, np.pad(u, [(0, 0), (0, len(scatter.sds))]))
    return made.where(space.continuous & torch.isin(torch.arange(x.shape[1]), torch.tensor(columns)), x)


def _distinct(x: Tensor) -> Tensor:
    return x[np.sort(np.unique(x.numpy(), axis=0, return_index=True)[1])]


def _radial_scales(count: int, inputs: int, rng: np.random.Generator) -> np.ndarray:
    """Factors for the distances of `count` runs from the centre, in random order."""
    inward, outward = (round(share * count * max(1 - _FEW_INPUTS / max(inputs, 1), 0)) for share in (_INWARD, _OUTWARD))
    scales = np.r_[(np.arange(inward) + 1) / (inward + 1), np.full(outward, _PUSH), np.ones(count - inward - outward)]
    return rng.permutation(scales)


def _constrained(space: Space, scales: np.ndarray, rng: np.random.Generator) -> Tensor:
    """Even points of the region, of which some are drawn towards its centre. Outwards they would leave the region."""
    x = space.sample(max(len(scales), _CENTRE_POINTS), rng)
    centre, x = space.to_unit(x).mean(0), x[: len(scales)]
    moved = space.to_raw(centre.lerp(space.to_unit(x), x.new_tensor(scales[: len(x), None]).clamp_max(1)))
    moved = space.settle(x.where(space.labelled, moved), len(x))
    return moved.where(space.holds(moved)[:, None], x)


def _nested_latin(space: Space, scales: Sequence[np.ndarray], rng: np.random.Generator) -> Tensor:
    """The centre, and a layer of rows for each set of `scales`. Each layer completes a Latin hypercube.

    A layer takes the strata that the rows before it leave free. It pairs them up by the ranks of an optimised Latin
    hypercube whose rows are scaled about the centre. That spreads their radii, and leaves each column's values alone.
    """
    shares = np.full((1, inputs := len(space.columns)), 0.5)
    for own in scales:
        strata = np.arange(len(shares) + len(own))
        gaps = (np.subtract.outer(column * len(strata), strata + 0.499) ** 2 for column in shares.T)  # ties go up
        free = np.transpose([np.delete(strata, linear_sum_assignment(each)[1]) for each in gaps])
        optimization = "random-cd" if inputs > 1 and 4 < len(own) <= _MOST_OPTIMISED else None
        pattern = qmc.LatinHypercube(inputs, optimization=optimization, rng=rng).random(len(own)) - 0.5
        ranks = (pattern * np.where(space.labelled.numpy(), 1, own[:, None])).argsort(0).argsort(0)
        shares = np.vstack([shares, (np.take_along_axis(free, ranks, 0) + rng.random(free.shape)) / len(strata)])
    return space.from_shares(shares)
