"""Running a calibration."""

import secrets
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from mfgp_embed.calibration.checks import compare, contradictions, placeholders
from mfgp_embed.calibration.interpolant import Interpolant
from mfgp_embed.calibration.likelihood import Likelihood
from mfgp_embed.calibration.measurements import read_measurements
from mfgp_embed.calibration.result import Calibration, warn_if_unlike
from mfgp_embed.calibration.tempering import POPULATIONS, sample
from mfgp_embed.calibration.unknowns import read_unknowns
from mfgp_embed.execution.tasks import Seed
from mfgp_embed.surrogate.fit import Fitted, fit_of
from mfgp_embed.surrogate.parameters import draw_seed
from mfgp_embed.uncertain.joint import normal_points

# A population has this many particles, or fewer if their covariances would have more than so many entries in all.
_PARTICLES, _FEWEST_PARTICLES, _ENTRIES = 200, 50, 2**17
_CACHED_ENTRIES = 2**18  # are computed at a time, so that they stay in the processor's cache
_FIRST_NODES, _NODES_PER_UNKNOWN, _NEW_NODES = 64, 16, 12
_JUMPS = 4  # of the unknowns in a sweep
_MOST_OUTLIERS = 3


@torch.inference_mode(False)
def calibrate(
    model: Fitted,
    tests: Any,
    unknown: str | Sequence[str] | Mapping[str, Any],
    *,
    se: str | Sequence[str] | Mapping[str, str | float] = (),
    covariance: Any = None,
    discrepancy: bool = True,
    random_state: Any = 0,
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
        print(result.parameters, *result.findings, sep="\\n")
    """
    fit = fit_of(model)
    unknowns = read_unknowns(unknown, fit)
    measurements = read_measurements(tests, fit, unknowns, se, covariance)  # type: ignore[arg-type]
    likelihood, count = Likelihood(fit, unknowns, measurements, bool(discrepancy)), len(unknowns.names)
    seed = secrets.randbits(63) if random_state is None else draw_seed(random_state)
    generator = Seed((seed, "calibration")).generator(fit.data.x.device)
    entries = sum(len(each.rows) ** 2 for each in likelihood.readings)
    size = POPULATIONS * min(max(_ENTRIES // entries, _FEWEST_PARTICLES), _PARTICLES)
    nodes = fit.data.x.new_tensor(normal_points(_FIRST_NODES + _NODES_PER_UNKNOWN * count, count, seed))
    interpolant = Interpolant(likelihood.surrogate, unknowns.position, nodes)
    likelihood.doubt = placeholders(likelihood, interpolant)

    def log_likelihood(points: Tensor) -> Tensor:
        pieces = points.split(max(_CACHED_ENTRIES // entries, 1))
        return torch.cat([likelihood.log_density(own, interpolant(likelihood.unknown(own))) for own in pieces])

    def refine(points: Tensor) -> None:
        interpolant.add(likelihood.unknown(points[: _NEW_NODES + 2 * count]))

    blocks = [*likelihood.blocks[1:], *likelihood.blocks[:1] * _JUMPS]
    with torch.no_grad():
        for outliers in range(_MOST_OUTLIERS + 1):
            start = nodes.new_empty(size, likelihood.dimension).normal_(generator=generator)
            particles = sample(log_likelihood, refine, start, blocks, generator)
            if (
                outliers == _MOST_OUTLIERS
                or not (doubt := contradictions(likelihood, interpolant, particles.draws)).any()
            ):
                break
            likelihood.doubt = likelihood.doubt + doubt
        table = compare(likelihood, interpolant, particles, len(nodes))
    warn_if_unlike(likelihood, particles.draws, measurements.x)
    return Calibration(likelihood, particles.draws, table)
