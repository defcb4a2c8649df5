"""Running a calibration."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.calibration.checks import compare, contradictions, placeholders
from mfgp_embed.calibration.interpolant import Interpolant
from mfgp_embed.calibration.likelihood import Likelihood
from mfgp_embed.calibration.measurements import read_measurements
from mfgp_embed.calibration.result import Calibration
from mfgp_embed.calibration.sampling import POPULATIONS, sample
from mfgp_embed.calibration.unknowns import read_unknowns
from mfgp_embed.surrogate.fit import Fitted, fit_of

# A population has this many particles, or fewer if their covariances would have more than so many entries in all.
_PARTICLES, _FEWEST_PARTICLES, _ENTRIES = 200, 50, 2**17
_CACHED_ENTRIES = 2**18  # are computed at a time, so that they stay in the processor's cache
_FIRST_NODES, _NODES_PER_UNKNOWN, _NEW_NODES = 64, 16, 12
_JUMPS = 4  # of the unknowns in a sweep
_MOST_OUTLIERS = 3


@torch.inference_mode(False)
@torch.no_grad()
def calibrate(
    model: Fitted,
    tests: Any,
    unknown: str | Sequence[str] | Mapping[str, Any],
    *,
    se: str | Sequence[str] | Mapping[str, str | float] = (),
    covariance: Any = None,
    discrepancy: bool = True,
    random_state: int | np.random.Generator | None = 0,
) -> Calibration:
    """Infer a simulator's unknown inputs from physical tests, allowing for an error in its form.

    :param model: a fit to the simulator's runs, among whose inputs are the unknown ones. It is not changed.
    :param tests: a DataFrame or a file, with the known inputs and any of the model's outputs. Blanks are gaps.
    :param unknown: names, or priors by name as `propagate` takes them, with `correlations` if wanted. A prior may
        also be `(lower, upper)`. Without one, it is even over the range of the runs.
    :param se: by output or curve, the tests' standard errors: a column, a number, or a percentage such as `"1%"`.
        Noise beyond what is stated is learned.
    :param covariance: of the errors, among the measured columns within each test, or among those of all the tests,
        test by test. The columns are in the table's order, or matched by name.
    :param discrepancy: with `False`, the simulator is taken to be exact at the true values.

    Example::

        result = calibrate(model, tests, unknown=["kj", "hfilm"], se={"freq": "1%"})
    """
    fit, seed = fit_of(model), int(np.random.default_rng(random_state).integers(2**63))
    unknowns = read_unknowns(unknown, fit)
    likelihood = Likelihood(fit, unknowns, read_measurements(tests, fit, unknowns, se, covariance), bool(discrepancy))
    count, entries = len(unknowns.names), int(likelihood.same_quantity.sum())
    interpolant = Interpolant(likelihood, unknowns.prior(_FIRST_NODES + _NODES_PER_UNKNOWN * count, seed))

    def log_likelihood(points: Tensor) -> Tensor:
        pieces = points.split(max(_CACHED_ENTRIES // entries, 1))
        return torch.cat([likelihood.log_density(own, interpolant(own)) for own in pieces])

    size = POPULATIONS * min(max(_ENTRIES // entries, _FEWEST_PARTICLES), _PARTICLES)
    blocks = [*likelihood.blocks.values(), *[slice(count)] * _JUMPS]
    doubt, rng = placeholders(likelihood, interpolant), torch.Generator(fit.data.x.device).manual_seed(seed)
    for _ in range(_MOST_OUTLIERS + 1):
        likelihood.doubt += doubt
        start = doubt.new_empty(size, likelihood.dimension).normal_(generator=rng)
        stages = sample(log_likelihood, lambda x: interpolant.add(x[: _NEW_NODES + 2 * count]), start, blocks, rng)
        if not (doubt := contradictions(likelihood, interpolant, stages[-1][1])).any():
            break
    result = Calibration(likelihood, stages[-1][1], compare(likelihood, interpolant, stages))
    result.warn_if_unlike(likelihood.tests.x)
    return result
