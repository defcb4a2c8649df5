"""The paper's Algorithms 1 and 2."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from mfgp_embed.errors import ConvergenceWarning
from mfgp_embed.execution.tasks import Seed
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.paper import hyperparameters as paper_hyperparameters
from mfgp_embed.inference.paper import search as paper
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.points import initial_hyperparameters
from mfgp_embed.settings import ModelSettings
from mfgp_embed.stiefel import Transition
from tests.execution.cases import run_here
from tests.model.cases import make_model

W = torch.eye(3, dtype=torch.float64)[:, :1]


def ridge(dim=1, rows=30):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, 3))
    y = np.sin(1.5 * x[:, 0]) + 0.1 * rng.standard_normal(rows)
    runs = Runs(torch.tensor(x), torch.tensor(y), torch.zeros(rows, dtype=torch.long))
    return Problem((make_model(3, dim, 1).paper_model(),), (runs,))


def search(problem, **settings):
    settings = ModelSettings.check({"method": "paper", "chains": 1, "objective": "likelihood"} | settings)
    return paper.search(problem, settings, Seed((0,)), False, None)


def watch(procedure):
    """Run a procedure, and return its answer with each iteration's arguments and result."""
    seen = []
    try:
        batch = next(procedure)
        while True:
            results = [task() for task in batch.tasks]
            if batch.stage.startswith("searching"):
                seen += [(task.args, result) for task, result in zip(batch.tasks, results, strict=True)]
            batch = procedure.send(results)
    except StopIteration as end:
        return end.value, seen


def test_the_step_shrinks_after_twenty_rejections_and_the_first_acceptance_ends_the_move(monkeypatch):
    calls = []

    def step(generator, state, log_density, step_size, num_steps):
        calls.append((step_size, num_steps, state))
        return state._replace(point=-state.point), Transition(len(calls) == 23, 0.0, 7.0, [])

    monkeypatch.setattr(paper, "geodesic_step", step)
    posterior, vector = Posterior(ridge()), initial_hyperparameters(ridge())
    end, energy = paper.move_projection(posterior, vector, W, W.new_tensor([3.0]), torch.Generator())
    assert [call[0] for call in calls] == pytest.approx([0.05] * 20 + [0.05 / 1.2**k for k in (1, 2, 3)])
    assert {call[1] for call in calls} == {10}
    assert (energy, end.tolist()) == (7.0, (-W).tolist())
    # The prior is centred where the move starts, so its gradient there is F = 3 W.
    torch.testing.assert_close(calls[0][2].gradient - posterior.given(vector)(W)[1], 3 * W)


def test_the_search_stops_when_the_hamiltonian_first_settles():
    inferred, seen = watch(search(ridge(), tolerance=0.02))
    energies = np.array([float(result["hamiltonian"]) for _, result in seen])
    changes = np.abs(np.diff(energies)) / np.maximum(np.abs(energies[:-1]), 30)
    assert changes[-1] < 0.02 <= changes[:-1].min(initial=1)
    assert (inferred.notes["iterations"], inferred.notes["converged"]) == (len(seen), True)
    assert torch.equal(inferred.draws.projections[0, 0], seen[-1][1]["projection"])
    assert inferred.notes["last_projections"][-1] == seen[-1][1]["projection"].tolist()


def test_a_dimension_starts_from_the_one_below_and_holds_its_columns_tightly():
    with pytest.warns(ConvergenceWarning, match="had not settled after 2 iterations"):
        inferred, seen = watch(search(ridge(dim=2), max_iterations=2, tolerance=0, concentration=50))
    assert not inferred.notes["converged"]
    assert [args[3].tolist() for args, _ in seen] == [[1], [1], [50, 1], [50, 1]]
    torch.testing.assert_close(seen[2][0][2][:, :1], seen[1][1]["projection"])


def test_a_move_that_is_never_accepted_ends_the_search(monkeypatch):
    monkeypatch.setattr(paper, "geodesic_step", lambda _, state, *rest: (state, Transition(False, 0.0, 0.0, [])))
    with pytest.warns(ConvergenceWarning, match="100 moves of the projection in a row were rejected"):
        assert run_here(search(ridge())).notes["iterations"] == 1


def test_a_chain_that_accepts_too_little_ends(monkeypatch):
    monkeypatch.setattr(paper_hyperparameters, "_FIRST_STEP", 1e6)
    monkeypatch.setattr(paper_hyperparameters, "_TUNING_MOVES", 0)
    with pytest.warns(ConvergenceWarning, match="accepted too few moves"):
        run_here(search(ridge(), objective="posterior", draws=3, max_iterations=1))


def reference_log_prior(log_lengthscale, log_amplitude, log_noise):
    """SciPy's densities, each times the derivative of its variable in the vector's entry."""
    rate = 1 / (2 * np.exp(2 * log_lengthscale))
    variance, relative = np.exp(2 * log_amplitude), np.exp(2 * (log_noise - log_amplitude))
    return (
        stats.beta(0.1, 1).logpdf(-np.expm1(-rate))  # one minus the correlation
        + (np.log(rate) - rate)
        + (stats.invgamma(5, scale=5).logpdf(variance) + np.log(variance))
        + (stats.invgamma(1, scale=1e-4).logpdf(relative) + np.log(relative))
    )


def test_the_priors_are_the_papers():
    points = np.random.default_rng(0).normal([0, 0, -4], 1, (6, 3))
    ours = [float(paper_hyperparameters.log_prior(Posterior(ridge()), torch.tensor(point))) for point in points]
    assert np.ptp(ours - reference_log_prior(*points.T)) < 1e-9


def test_sampling_finds_the_posterior_medians():
    problem, draws = ridge(), 200
    axes = [np.linspace(-1.2, 1.6, 36), np.linspace(-0.9, 1.1, 36), np.linspace(-3.2, -1.4, 36)]
    lengthscale, amplitude, noise = (each[..., None] for each in np.meshgrid(*axes, indexing="ij", sparse=True))
    x, y = problem.runs[0].x[:, 0].numpy(), problem.runs[0].y.numpy()
    log_density = reference_log_prior(lengthscale, amplitude, noise)[..., 0]
    for i, j in np.ndindex(36, 36):
        signal = np.exp(2 * axes[1][j] - 0.5 * ((x[:, None] - x) / np.exp(axes[0][i])) ** 2) + 1
        values, vectors = np.linalg.eigh(signal)
        values = values + np.exp(2 * axes[2])[:, None]
        log_density[i, j] -= 0.5 * (np.log(values) + (y @ vectors) ** 2 / values).sum(1)
    weights = np.exp(log_density - log_density.max())
    median, complete = paper_hyperparameters.by_sampling(
        Posterior(problem), initial_hyperparameters(problem), W, draws, torch.Generator().manual_seed(0)
    )
    assert complete
    for k, axis in enumerate(axes):
        marginal = weights.sum(tuple({0, 1, 2} - {k})) / weights.sum()
        exact = np.interp(0.5, marginal.cumsum() - marginal / 2, axis)
        sd = math.sqrt(marginal @ (axis - marginal @ axis) ** 2)
        # A median's standard error is 1.25 sd / sqrt(n). Allow four, with half of the draws taken as independent.
        assert abs(float(median[k]) - exact) < 4 * 1.25 * sd / math.sqrt(draws / 2)
