"""Which kind of runs would lessen an output's error most."""

import numpy as np
import torch

from mfgp_embed.analysis.activity import like_the_runs
from mfgp_embed.surrogate.averaged import AveragedProcess
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.fit import Fit

_POINTS, _DRAWS, _FEW_DRAWS, _MANY_RUNS = 64, 8, 2, 1000
# A cheaper level is the one to run if knowing it would remove this share of the top level's variance.
_WORTHWHILE = 0.5


@torch.no_grad()
def level_to_run(fit: Fit, name: str) -> int | None:
    """The cheapest level that accounts for most of the doubt about the top level at a new design.

    A curve is judged by its leading coefficient.

    :return: `None` if that doubt is less than the noise of a run, so that further runs can do little.
    """
    output = fit.by_name[name]
    output = output.groups[0] if isinstance(output, FittedCurve) else output
    process = AveragedProcess(output, _DRAWS if output.runs.size <= _MANY_RUNS else _FEW_DRAWS)
    x = like_the_runs(fit, name, np.random.default_rng(0).random((_POINTS, len(fit.data.input_names))))
    x = fit.data.with_fillers(x)
    top = process.at(x, fit.top)
    doubt = process.variance(top).mean()
    if doubt < top.noise.mean():
        return None
    for level in range(fit.top):
        cheap = process.at(x, level)
        removed = process.covariance(top, cheap).diagonal().square() / (process.variance(cheap) + cheap.noise)
        if removed.mean() > _WORTHWHILE * doubt:
            return level
    return fit.top
