"""How long the chains go on when their lengths are left to the sampler."""

from typing import NamedTuple


class Effort(NamedTuple):
    """Lengths are for each chain.

    :param warmup: sweeps, which are repeated up to `most_warmup` while the likelihood still climbs.
    :param draws: the least number, which grows up to `most_draws` until the predictions have settled.
    :param projection_steps: leapfrog steps of W in a sweep.
    :param kept: how many draws the predictions mix.
    :param polish: the most iterations of the optimiser on each start.
    :param needs_ess: also wait for the predictions' R-hat and effective sample size to be good.
    """

    warmup: int
    most_warmup: int
    draws: int
    most_draws: int
    projection_steps: int
    kept: int
    polish: int
    needs_ess: bool = False


EFFORTS = {
    "quick": Effort(12, 12, 8, 8, 9, 16, 30),
    "standard": Effort(24, 60, 12, 24, 12, 16, 100),
    "thorough": Effort(120, 400, 60, 750, 28, 100, 160, needs_ess=True),
}

# A chain takes longer to learn a direction that has many entries. Above this many inputs, the standard lengths above
# left the error on public tables up to 1.4 times as large.
_MANY_INPUTS = 40
_STANDARD_FOR_MANY_INPUTS = EFFORTS["standard"]._replace(warmup=72, most_warmup=96, draws=24, most_draws=36)


def effort_for(name: str, inputs: int) -> Effort:
    """The lengths of the effort with this name, for a table of so many inputs."""
    return _STANDARD_FOR_MANY_INPUTS if name == "standard" and inputs > _MANY_INPUTS else EFFORTS[name]
