"""Starts from the data, and the choice of dimension, on links and designs that are not the paper's."""

import numpy as np
import pytest
import torch
from mfgp_embed.gp.model import Model, normalize_relevance
from mfgp_embed.inference.dimension import choose_dimension, information_criterion
from scipy.linalg import subspace_angles

from mfgp_embed.execution.tasks import Seed, run_here
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.posterior import Problem
from mfgp_embed.inference.starts import find_starts

LINKS = {
    "even": (1, lambda z: np.cos(2 * z[:, 0])),
    "chirp": (1, lambda z: z[:, 0] ** 2 * np.sin(4 * z[:, 0])),
    "product": (2, lambda z: z[:, 0] * z[:, 1] + np.sin(z[:, 0])),
    "three": (3, lambda z: z[:, 0] + z[:, 1] ** 2 / 2 + np.cos(1.5 * z[:, 2])),
}


def make(name, inputs, dim=None, cheap=130, expensive=20):
    """Two levels that are not nested, with a negative rho."""
    rng, (true_dim, link) = np.random.default_rng(0), LINKS[name]
    truth, x = np.linalg.qr(rng.normal(size=(inputs, true_dim)))[0], rng.normal(size=(cheap + expensive, inputs))
    levels = np.repeat([0, 1], [cheap, expensive])
    y = link(x @ truth)
    y = (y - y.mean()) / y.std() * np.where(levels, -0.8, 1) + 0.05 * rng.normal(size=len(y))
    runs = Runs(torch.tensor(x), torch.tensor(y), torch.tensor(levels))
    return Problem((Model(inputs, dim or true_dim, 2, torch.device("cpu")),), (runs,)), truth


@pytest.mark.parametrize("name", LINKS)
def test_the_best_start_is_near_the_true_subspace(name):
    problem, truth = make(name, inputs=8, cheap=260)  # about as many as the paper's examples have
    starts = run_here(find_starts(problem, Seed((0,))))
    found = normalize_relevance(starts.vectors[0, :8])[:, None] * starts.projections[0]
    assert np.degrees(subspace_angles(found, truth).max()) < 10  # a random one lies about 70 degrees off
    assert starts.scores.diff().le(0).all()


@pytest.mark.parametrize(("name", "tried"), [("even", [1, 2]), ("product", [1, 2, 3])])
def test_the_true_dimension_is_chosen_and_the_search_stops_soon_after(name, tried):
    problem, truth = make(name, inputs=5, dim=3, cheap=70, expensive=10)
    starts, table = run_here(choose_dimension(problem, Seed((0,)), True, None))
    assert starts.projections.shape[1:] == truth.shape
    assert [row["dim"] for row in table] == tried


def test_bic_counts_the_free_parameters_of_the_projection():
    problem = make("product", inputs=8)[0].bare()
    count = (8 * 2 - 3) + (2 * 2 + 2 + 2 + 1)  # W; then lengthscales, amplitudes, noises and rho
    row = information_criterion(problem, 10.0)
    assert (row["parameters"], row["bic"]) == (count, pytest.approx(10 - count / 2 * np.log(150)))
