"""The optimiser, on a density whose mode is known."""

import torch
from torch.testing import assert_close

from mfgp_embed.gp.likelihood import Evaluation
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.optimize import maximize
from mfgp_embed.inference.problem import Problem
from mfgp_embed.stiefel import orthonormalize
from tests.model.cases import make_model


def test_it_reaches_a_mode_whose_curvatures_span_seven_decades():
    random = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float64}
    runs = Runs(torch.randn(4, 6, **random), torch.randn(4, **random), torch.tensor([0, 0, 1, 1]))
    problem = Problem((make_model(6, 2, 2),), (runs,))
    mode, frame = problem.normal_prior()[0], orthonormalize(torch.randn(6, 2, **random))
    curvatures = torch.logspace(0, 7, problem.size, dtype=torch.float64)

    def objective(vector, projection):
        gradient, pull = curvatures * (mode - vector), 1e7 * (frame - projection)
        return Evaluation((gradient @ (vector - mode) + (pull * (projection - frame)).sum()) / 2, gradient, pull)

    start = mode + 1, orthonormalize(frame + 0.3 * torch.randn(6, 2, **random))
    vector, projection = maximize(problem, objective, *start, 80)
    assert_close(projection, frame, atol=1e-5, rtol=0)
    assert_close(vector, mode, atol=1e-3, rtol=0)
