"""Which kind of runs would lessen an output's error most."""

import numpy as np

from mfgp_embed.analysis.activity import like_the_runs
from mfgp_embed.surrogate.conditioning import cheap_run_gain
from mfgp_embed.surrogate.fit import Fit

_POINTS, _DRAWS = 64, 8
_WORTHWHILE = 0.5  # A cheaper level is the one to run if knowing it would leave less than this share of the variance.


def level_to_run(fit: Fit, name: str) -> int | None:
    """The cheapest level that accounts for most of the doubt about the top level at a new design.

    :return: `None` if that doubt is less than the noise of a run, so that further runs can do little.
    """
    x = like_the_runs(fit, name, np.random.default_rng(0).random((_POINTS, len(fit.data.input_names))))
    x, output = fit.data.with_fillers(x), fit.by_name[name].thinned(_DRAWS)
    doubt, with_noise = (output.mixture(x, fit.top, noise).sd.norm() for noise in (False, True))
    if with_noise > np.sqrt(2) * doubt:
        return None
    return next((level for level in range(fit.top) if cheap_run_gain(fit, name, level) ** 2 < _WORTHWHILE), fit.top)
