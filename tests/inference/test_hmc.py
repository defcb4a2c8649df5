"""Pyro's HMC on a density that brings its own gradient."""

import math

import torch
from mfgp_embed.inference.hmc import hmc_step

from mfgp_embed.inference.diagnostics import rhat_and_ess

ROOT = torch.tensor([[2.0, 0.0], [1.0, 0.1]], dtype=torch.float64)
PRECISION = torch.linalg.inv(ROOT @ ROOT.T)


def normal(point):
    return -point @ PRECISION @ point / 2, -PRECISION @ point


def test_samples_a_correlated_normal_even_with_a_coarse_step():
    generator, point, draws = torch.Generator().manual_seed(0), torch.zeros(2).double(), []
    for _ in range(600):
        point = hmc_step(generator, point, normal, ROOT, 1.5, 1)[
            0
        ]  # unchecked, this would more than double the variance
        draws.append(torch.linalg.solve(ROOT, point).square())
    squares = torch.stack(draws)
    error = (2 / torch.tensor(rhat_and_ess(squares[None])[1])).sqrt()
    assert ((squares.mean(0) - 1).abs() < 4 * error).all()


def test_takes_the_steps_asked_for_and_keeps_nothing_between_calls():
    visited = []

    def counted(point):
        visited.append(point)
        return normal(point)

    for start in torch.eye(2).double():
        visited.clear()
        hmc_step(torch.Generator().manual_seed(0), start, counted, ROOT, 0.1, 7)
        assert len(visited) == 8
        assert visited[0].equal(start)


def test_zero_density_is_a_rejection():
    start = torch.ones(2).double()

    def wall(point):
        return normal(point) if point.equal(start) else (point.new_tensor(-math.inf), torch.zeros_like(point))

    end, transition = hmc_step(torch.Generator().manual_seed(0), start, wall, ROOT, 0.1, 3)
    assert end.equal(start)
    assert (transition.accepted, transition.acceptance) == (False, 0)
