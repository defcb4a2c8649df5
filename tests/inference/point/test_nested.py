"""The level-by-level fit of nested designs."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import DataError
from mfgp_embed.gp import blocks
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.paper.hyperparameters import level_by_level
from mfgp_embed.inference.point.nested import Level, Restricted, values_below, why_not_nested
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.points import initial_hyperparameters
from tests.model.cases import make_model

W = torch.eye(3, dtype=torch.float64)[:, :2]


def nested(sizes=(24, 16, 10), **terms):
    """Three levels, each on a shuffled subset of the points below."""
    rng = np.random.default_rng(0)
    x, y, xs, ys = rng.standard_normal((sizes[0], 3)), np.zeros(sizes[0]), [], []
    for level, size in enumerate(sizes):
        rows = rng.permutation(len(x))[:size]
        x = x[rows]
        y = -1.5 * y[rows] + np.sin(x[:, 0] + level) + 0.3 * x[:, 1] ** 2 + 0.1 * rng.standard_normal(size)
        xs.append(x)
        ys.append(y)
    runs = Runs(*map(torch.tensor, (np.concatenate(xs), np.concatenate(ys), np.repeat(range(len(sizes)), sizes))))
    model = make_model(3, 2, len(sizes), **{"relevance": False, "residual": False} | terms)
    return Problem((model,), (runs,))


def correlation(x, log_lengthscale, noise_ratio):
    z = x[:, :2] / np.exp(log_lengthscale)
    return np.exp(-0.5 * ((z[:, None] - z) ** 2).sum(-1)) + noise_ratio * np.eye(len(x))


def level_table(problem, level):
    """A level's inputs, values and regressors, matched by brute force."""
    runs = problem.runs[0]
    mine, lower = runs[runs.levels == level], runs[runs.levels == level - 1]
    below = lower.y[torch.cdist(mine.x, lower.x).argmin(1)].numpy()
    return mine.x.numpy(), mine.y.numpy(), np.column_stack([below, np.ones_like(below)])


def test_rows_are_matched_in_any_order_and_repeats_are_averaged():
    x = torch.tensor([[3.0], [1.0], [2.0], [1.0], [2.0], [5.0], [1.0]], dtype=torch.float64)
    runs = Runs(x, x.new_tensor([30, 10, 20, 12, 0, 0, 0]), torch.tensor([0, 0, 0, 0, 1, 1, 1]))
    np.testing.assert_array_equal(values_below(runs, 1), [20, np.nan, 11])
    assert why_not_nested(nested()) is None


def test_the_fit_is_the_numerical_optimum_of_the_likelihood_of_contrasts():
    """The restricted likelihood is by definition that of A'y, where A'H = 0. Here nothing is concentrated out."""
    problem = nested((40, 30, 10))
    x, y, h = level_table(problem, 1)
    contrasts = np.linalg.svd(h)[0][:, 2:]

    def loss(p):
        covariance = np.exp(2 * p[2]) * correlation(x, p[:2], np.exp(2 * (p[3] - p[2])))
        return -multivariate_normal(cov=contrasts.T @ covariance @ contrasts).logpdf(contrasts.T @ y)

    optimum = minimize(loss, [0.5, 0.5, 0, -2], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-9})
    vector = level_by_level(problem, initial_hyperparameters(problem), W)
    level = Level(problem, 0, 1)
    np.testing.assert_allclose(vector[level.own], optimum.x, atol=0.01)
    # The two definitions differ by the constant log |H'H| / 2.
    assert float(level(vector, W).value) + np.linalg.slogdet(h.T @ h)[1] / 2 == pytest.approx(-optimum.fun, abs=1e-5)

    density = multivariate_normal(cov=correlation(x, optimum.x[:2], np.exp(2 * (optimum.x[3] - optimum.x[2]))))
    beta = minimize(lambda beta: -density.logpdf(y - h @ beta), [0, 0]).x
    assert float(vector[problem.positions("rho")[0, 0]]) == pytest.approx(beta[0], abs=1e-3)


@pytest.mark.parametrize("terms", [{}, {"linear_rho": True}, {"relevance": True, "residual": True}])
def test_closed_forms_agree_with_the_joint_likelihood_when_lower_levels_are_noise_free(terms):
    problem = nested((14, 10, 8), constant=False, **terms)
    vector = initial_hyperparameters(problem, 0.25)
    vector[problem.positions("noise")[0, :2]] = -30.0
    restricted = Restricted(problem)
    vector = restricted.complete(vector, W)
    joint = Posterior(problem).log_likelihood(vector, W)
    gradients = problem.model.layout.unpack(joint.vector_gradient)
    # The floor of 1e-8 under the noise is all that separates the two.
    for name in gradients.keys() & {"rho", "rho_slope"}:
        np.testing.assert_allclose(gradients[name], 0, atol=1e-3)
    # Dividing by n - p in place of n leaves the joint likelihood a slope of -p along each level's log scale.
    slope = sum(part for name, part in gradients.items() if name.endswith(("amplitude", "noise")))
    regressors = 3 if terms.get("linear_rho") else 1
    np.testing.assert_allclose(slope, [0, -regressors, -regressors], atol=1e-3)


def test_with_rho_fixed_the_levels_sum_to_the_joint_likelihood_only_without_noise_below():
    problem = nested((14, 10, 8), constant=False, fixed_rho=(-1.5, 0.7))
    restricted, gaps = Restricted(problem), []
    for log_noise in (-30.0, -2.0):
        vector = initial_hyperparameters(problem, 0.25)
        vector[problem.positions("noise")[0, :2]] = log_noise
        vector = restricted.complete(vector, W)
        gaps.append(abs(float(restricted(vector, W).value - Posterior(problem).log_likelihood(vector, W).value)))
    assert gaps[0] < 1e-4
    assert gaps[1] > 1e-2


def test_each_level_takes_its_own_base_kernel():
    problem = nested(base_kernels=("rq", "rbf", "matern32"))
    owned = torch.cat([level.own for level in Restricted(problem).levels])
    assert [len(level.own) for level in Restricted(problem).levels] == [5, 4, 4]
    assert sorted([*owned.tolist(), *problem.positions("rho")[0].tolist()]) == list(range(problem.size))


def test_a_large_level_is_fitted_in_blocks(monkeypatch):
    problem = nested((60, 50, 10))
    vector = initial_hyperparameters(problem)
    exact = Level(problem, 0, 1).estimate(vector, W)
    monkeypatch.setattr(blocks, "EXACT_ROWS", 30)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 25)
    blocked = Level(problem, 0, 1).estimate(vector, W)
    assert blocked.value != exact.value
    x, _, h = level_table(problem, 1)
    values = problem.model.layout.values(vector)
    ratio = float(problem.model.noise.by_level(values)[1] / values["amplitude"][1] ** 2)
    r = correlation(x, vector[problem.positions("lengthscale")[0, 1]].numpy(), ratio)
    variance = float(exact.variance) * math.exp(2 * vector[problem.positions("amplitude")[0, 1]])
    standard_error = math.sqrt(variance * np.linalg.inv(h.T @ np.linalg.solve(r, h))[0, 0])
    assert abs(blocked.coefficients[0] - exact.coefficients[0]) < 3 * standard_error


@pytest.mark.parametrize("method", ["map", "paper"])
def test_a_design_that_cannot_be_fitted_level_by_level_is_refused(method):
    runs = nested().runs[0]
    model = MultiFidelityGP(dim=1, method=method, objective="restricted", n_jobs=1)
    moved = runs.x.clone()
    moved[-2:] += 0.01
    with pytest.raises(DataError, match=r"2 of the 10 runs of level 2 have no run of level 1.*objective='likelihood'"):
        model.fit(moved, runs.y, runs.levels)
    with pytest.raises(DataError, match="level 2 needs at least 3 runs and has 2"):
        model.fit(runs.x[:-8], runs.y[:-8], runs.levels[:-8])
