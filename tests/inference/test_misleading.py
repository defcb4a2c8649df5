"""The upper levels' hyperparameters, placed among those of all levels."""

import pytest
import torch
from mfgp_embed.gp.model import Model

from mfgp_embed.execution.tasks import run_here
from mfgp_embed.gp.predictive import Predictive
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference import misleading
from mfgp_embed.inference.draws import Draws, Inferred
from mfgp_embed.inference.posterior import Problem
from mfgp_embed.stiefel import sample_uniform


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize(
    "terms", [{}, {"nugget": True}, {"linear_rho": True}, {"base_kernels": ("rq", "rbf", "matern52")}], ids=str
)
def test_restoring_the_lower_levels_leaves_the_top_level_as_it_was(count, outputs, terms):
    generator = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    x, levels = normal(6, 3).repeat(3, 1), torch.arange(3).repeat_interleave(6)
    runs = tuple(Runs(x, normal(18), levels) for _ in range(outputs))
    whole = Problem((Model(3, 2, 3, x.device, **terms),) * outputs, runs)
    upper = misleading.without_levels(whole, count)
    vector, projection = upper.normal_prior()[0] + 0.3 * normal(upper.size), sample_uniform(3, 2, generator)
    draws = Draws(vector[None, None], projection[None, None], torch.empty(0), torch.empty(0))
    restored = run_here(misleading.restore_levels(whole, Inferred(upper, draws))).draws.vectors[0, 0]

    points = normal(5, 3)
    for k in range(outputs):
        alone = Predictive(upper.model, upper.runs[k], upper.split(vector)[k], projection)
        together = Predictive(whole.model, runs[k], whole.split(restored)[k], projection)
        torch.testing.assert_close(together.marginal(points, 2), alone.marginal(points, 2 - count))
