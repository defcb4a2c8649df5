"""Which kind of runs would lessen an output's error most."""

from typing import NamedTuple

import numpy as np

from mfgp_embed.analysis.activity import like_the_runs
from mfgp_embed.surrogate.conditioning import cheap_run_gain
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import FittedOutput

_POINTS, _DRAWS = 64, 8
_WORTHWHILE = 0.5  # A cheaper level is the one to run if knowing it would leave less than this share of the variance.


class Advice(NamedTuple):
    """The cheapest `level` that accounts for most of the doubt about the top level at a new design, or `None` if that
    doubt is less than the noise of a run, so that further runs can do little."""

    level: int | None
    gains: dict[int, float]  # by cheap level, the share of the error at a new design that a run there would leave


def advise(fit: Fit, output: FittedOutput) -> Advice:
    """For one of `fit.described` that varies."""
    fit, name = fit.thinned(_DRAWS), output.name
    gains = {k: cheap_run_gain(fit, name, k) for k in output.runs.levels.unique().tolist() if k < fit.top}
    x = fit.data.with_fillers(like_the_runs(fit, name, np.random.default_rng(0).random((_POINTS, fit.data.x.shape[1]))))
    doubt, with_noise = (fit.by_name[name].mixture(x, fit.top, noise).sd.norm() for noise in (False, True))
    level = next((k for k, left in gains.items() if left**2 < _WORTHWHILE), fit.top)
    return Advice(None if with_noise > np.sqrt(2) * doubt else level, gains)
