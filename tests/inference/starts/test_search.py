"""Starts from the data, on links and designs that are not the paper's."""

import numpy as np
import pytest
import torch
from scipy.linalg import subspace_angles

from mfgp_embed.execution.tasks import Seed
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.points import leading_columns
from mfgp_embed.inference.starts.search import find_starts
from tests.execution.cases import run_here
from tests.model.cases import DEFAULT, make_case, make_model

LINKS = {
    "even": (1, lambda z: np.cos(2 * z[:, 0])),
    "chirp": (1, lambda z: z[:, 0] ** 2 * np.sin(4 * z[:, 0])),
    "product": (2, lambda z: z[:, 0] * z[:, 1] + np.sin(z[:, 0])),
    "three": (3, lambda z: z[:, 0] + z[:, 1] ** 2 / 2 + np.cos(1.5 * z[:, 2])),
}


def make(name, inputs, cheap=130, expensive=20):
    """Two levels that are not nested, with a negative rho."""
    rng, (true_dim, link) = np.random.default_rng(0), LINKS[name]
    truth, x = np.linalg.qr(rng.normal(size=(inputs, true_dim)))[0], rng.normal(size=(cheap + expensive, inputs))
    levels = np.repeat([0, 1], [cheap, expensive])
    y = link(x @ truth)
    y = (y - y.mean()) / y.std() * np.where(levels, -0.8, 1) + 0.05 * rng.normal(size=len(y))
    runs = Runs(torch.tensor(x), torch.tensor(y), torch.tensor(levels))
    return Problem((make_model(inputs, true_dim, 2),), (runs,)), truth


@pytest.mark.parametrize("name", LINKS)
def test_the_best_start_is_near_the_true_subspace(name):
    problem, truth = make(name, inputs=8, cheap=260)  # about as many as the paper's examples have
    starts = run_here(find_starts(problem, Seed((0,))))
    found = problem.relevance(starts.vectors[0]) * starts.projections[0]
    assert np.degrees(subspace_angles(found, truth).max()) < 10  # a random one lies about 70 degrees off
    assert starts.scores.diff().le(0).all()


def test_putting_the_columns_in_order_leaves_the_likelihood_as_it_was():
    case = make_case(dim=3, linear_rho=True, **DEFAULT)
    case.model.layout.unpack(case.vector)["lengthscale"][:, 2] -= 3
    vector, projection = leading_columns(case.problem, case.vector, case.projection)
    assert projection[:, 0].equal(case.projection[:, 2])
    value = Posterior(case.problem).log_likelihood(vector, projection).value
    torch.testing.assert_close(value, case.textbook_log_likelihood())
