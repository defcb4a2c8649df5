"""The estimators, through `MultiFidelityGP`, with each of the model's options."""

import json
import warnings

import numpy as np
import pytest
import torch
from scipy.linalg import subspace_angles

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import OverfittingWarning
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.point.estimate import as_inferred
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from tests.model.cases import make_model

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ConvergenceWarning")]

W = np.array([[0.6], [-0.8], [0.0]])
BARE = {"relevance": False, "residual": False}
MAP, PAPER = {"method": "map"}, {"method": "paper", "start": "data", "max_iterations": 2}
ESTIMATORS = {
    "mcmc": {"warmup": 10, "draws": 5},
    "map": MAP,
    "map-likelihood": MAP | BARE | {"objective": "likelihood"},
    "map-restricted": MAP | BARE | {"objective": "restricted"},
    "paper": PAPER,
    "paper-likelihood": PAPER | {"objective": "likelihood"},
    "paper-posterior": PAPER | {"objective": "posterior", "draws": 10},
}


def each(*names):
    return pytest.mark.parametrize("settings", [ESTIMATORS[name] for name in names], ids=names)


def truth(X, slope=0.0):
    z = X @ W[:, 0]
    low = np.sin(2 * z) + z
    return low, (-20 + slope * z) * low + 3 * z + 50


def table(slope=0.0):
    """A nested design of 40 and 20 runs. The levels have other units, with rho = -20 + slope z."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-1.7, 1.7, (40, 3))
    low, high = truth(X, slope)
    y = np.concatenate([rng.normal(low, 0.01), rng.normal(high[:20], 0.2)])
    return np.concatenate([X, X[:20]]), y, np.repeat([0, 1], [40, 20])


def fit(data, settings, **more):
    return MultiFidelityGP(**{"dim": 1, "chains": 1, "n_jobs": 1} | settings | more).fit(*data)


def angle(subspace):
    return np.degrees(subspace_angles(subspace, W).max())


X_TEST = np.random.default_rng(1).uniform(-1.2, 1.2, (50, 3))


def error(predicted, expected):
    return np.sqrt(np.mean((predicted - expected) ** 2)) / expected.std()


@each(*list(ESTIMATORS)[1:])
def test_finds_the_direction_and_a_negative_rho(settings):
    model = fit(table(), settings)
    assert angle(model.subspace_) < 1
    assert model.rho_ == pytest.approx([-20], rel=0.05)
    assert error(model.predict(X_TEST), truth(X_TEST)[1]) < 0.03
    assert json.dumps(model.summary(), allow_nan=False)


def test_the_papers_model_is_bare_and_is_fitted_level_by_level_only_if_nested():
    X, y, levels = table()
    order = np.random.default_rng(0).permutation(len(X))
    model = fit((X[order], y[order], levels[order]), PAPER, max_iterations=1)
    assert model.summary()["outputs"]["y"]["objective"] == "restricted"
    own = model.fit_.output(0).model
    assert (own.terms, own.layout.parameters) == (own.paper_model().terms, own.paper_model().layout.parameters)
    model = fit((X[1:], y[1:], levels[1:]), PAPER, max_iterations=1)
    assert model.summary()["outputs"]["y"]["objective"] == "likelihood"


def test_each_objective_is_the_one_that_is_maximised():
    values = {}
    for objective in ("posterior", "likelihood"):
        output = fit(table(), MAP | BARE, objective=objective).fit_.output(0)
        posterior = Posterior(Problem((output.model,), (output.runs,)))
        point = output.draws.vectors[0, 0], output.draws.projections[0, 0]
        values[objective] = posterior(*point).value, posterior.log_likelihood(*point).value
    assert values["posterior"][0] > values["likelihood"][0]
    assert values["likelihood"][1] > values["posterior"][1]


@each("mcmc", "map-restricted", "paper")
def test_a_fixed_rho_keeps_its_value_in_the_outputs_units(settings):
    model = fit(table(), settings, rho=-20.0)
    assert model.rho_ == pytest.approx([-20], rel=1e-12)
    # What is left is the straight line 3 z + 50, which takes no curvature from the level below.
    left = model.predict(X_TEST) + 20 * model.predict(X_TEST, level=0)
    assert error(left, 3 * X_TEST @ W[:, 0] + 50) < 0.1


@each("mcmc", "map-restricted", "paper")
def test_a_linear_rho_recovers_a_varying_scale(settings):
    data = table(slope=8.0)
    model = fit(data, settings, rho="linear")
    output = model.fit_.output(0)
    process = output.predictive(slice(None))
    z = output.model.read(process.values, torch.tensor(X_TEST))[1][..., 0, :, :] @ process.projection
    by_draw = process.values["rho"] + (z * process.values["rho_slope"]).sum(-1)
    rho = by_draw.mean(0) * output.scaling.rho_unit
    np.testing.assert_allclose(rho, -20 + 8 * X_TEST @ W[:, 0], atol=2)  # a tenth of its range
    assert error(model.predict(X_TEST), truth(X_TEST, 8.0)[1]) < 0.03


@each("mcmc", "map", "paper")
def test_without_an_embedding_the_inputs_stay_as_they_are(settings):
    model = fit(table(), settings, embedding=False, dim="auto", start="auto")
    assert model.dim_ == 3
    np.testing.assert_array_equal(model.to_arviz().posterior["projection"][0, 0], np.eye(3))
    assert error(model.predict(X_TEST), truth(X_TEST)[1]) < 0.2


@each("map", "paper")
def test_one_level(settings):
    X, y, _ = table()
    model = fit((X[:40], y[:40]), settings)
    assert model.rho_.shape == (0,)
    assert error(model.predict(X_TEST), truth(X_TEST)[0]) < 0.03


def two_outputs():
    """The second is missing in the first six runs of each level."""
    X, y, levels = table()
    other = np.random.default_rng(2).normal((1 + levels) * np.cos(2 * X @ W[:, 0]), 0.02)
    other[:6] = other[40:46] = np.nan
    return X, np.column_stack([y, other]), levels


@each("mcmc", "paper")
def test_an_output_uses_the_rows_that_it_has(settings):
    model = fit(two_outputs(), settings | BARE)
    assert [output["runs"] for output in model.summary()["outputs"].values()] == [[40, 20], [34, 14]]
    assert error(model.predict(X_TEST)[:, 1], 2 * np.cos(2 * X_TEST @ W[:, 0])) < 0.1
    assert not torch.equal(model.fit_.output(0).draws.projections, model.fit_.output(1).draws.projections)


@each("mcmc", "map", "paper")
def test_outputs_share_a_projection_and_keep_their_own_rho(settings):
    model = fit(two_outputs(), settings, shared_projection=True)
    assert torch.equal(model.fit_.output(0).draws.projections, model.fit_.output(1).draws.projections)
    assert angle(model.subspace_[1]) < 1
    assert np.ravel(model.rho_) == pytest.approx([-20, 2], rel=0.1)


@each("map", "paper")
@pytest.mark.parametrize("dim", [1, 2])
def test_the_dimension_is_chosen(settings, dim):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1.7, 1.7, (70, 4))
    y = rng.normal(np.sin(X[:, 0] + X[:, 1]) + (dim - 1) * (X[:, 2] - X[:, 3]) ** 2 / 4, 0.03)
    model = fit((X, y), settings | BARE, dim="auto")
    rows = model.summary()["outputs"]["y"]["dimensions"]
    assert model.dim_ == dim
    assert [row["dim"] for row in rows] == list(range(1, dim + 2))
    for row in rows:
        d = row["dim"]
        assert row["parameters"] == (d + 2) + 4 * d - d * (d + 1) // 2
        assert row["bic"] == pytest.approx(row["log_likelihood"] - row["parameters"] / 2 * np.log(70))
    assert rows[dim - 1]["log_likelihood"] == pytest.approx(model.to_arviz().posterior["total_log_likelihood"].item())


@each("map-likelihood", "paper")
def test_a_fit_can_be_resumed_saved_and_started_from(settings, tmp_path):
    model = MultiFidelityGP(dim=1, n_jobs=1, **settings)
    expected = model.fit(*table(), checkpoint=tmp_path / "checkpoint").predict(X_TEST)
    model.fit(*table(), checkpoint=tmp_path / "checkpoint", resume=True).save(tmp_path / "model")
    loaded = MultiFidelityGP.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict(X_TEST), expected)
    assert error(model.fit(*table(), start_from=loaded).predict(X_TEST), expected) < 0.03


@each("map-restricted", "paper")
def test_a_constant_output_is_predicted(settings):
    X, y, levels = table()
    with pytest.warns(UserWarning, match="is constant"):
        model = fit((X, np.full_like(y, 7.0), levels), settings)
    np.testing.assert_allclose(model.predict(X_TEST), 7.0)


@pytest.mark.parametrize(
    ("rows", "inputs", "dim", "warns"),
    [(235, 85, 1, True), (235, 85, 3, True), (510, 10, 1, False), (325, 10, 4, False)],
)
def test_too_few_runs_for_one_projection_draw_a_warning(rows, inputs, dim, warns):
    x = torch.zeros(rows, inputs, dtype=torch.float64)
    problem = Problem((make_model(inputs, dim, 1),), (Runs(x, x[:, 0], x[:, 0].long()),))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        next(as_inferred(problem, x[0], x[:inputs, :dim]))
    assert [each.category for each in caught] == [OverfittingWarning] * warns


@each("map-likelihood", "paper")
def test_the_warning_reaches_the_user(settings):
    X, y, _ = table()
    with pytest.warns(OverfittingWarning, match="8 runs are too few.*method='mcmc'"):
        fit((X[:8], y[:8]), settings)
