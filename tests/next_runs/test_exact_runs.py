"""Decisions take a top-level run as a fact, even where the fit disagrees with it."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import qmc

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import recommend, suggest
from mfgp_embed.next_runs.goal import read_goal
from mfgp_embed.next_runs.search import Search
from tests.next_runs.cases import SAMPLED, fit

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")

X = pd.DataFrame(qmc.Halton(2, scramble=False).random(21)[1:], columns=["a", "b"])
Y = pd.DataFrame({"mass": 1 + X["a"] + 0.5 * X["b"], "stress": 250 - 40 * X["a"] * X["b"]})
LIGHTEST, NEXT_LIGHTEST = Y["mass"].nsmallest(2).index
PROBLEM = {"goal": {"mass": "minimize"}, "constraints": {"stress": (None, 300)}}


@pytest.fixture(scope="module")
def surprised():
    """Makes models whose runs differ from what they were fitted to, as if the fit had set those values aside."""
    model = fit(X, Y)

    def with_value(row, name, value, **changes):
        y = Y.copy()
        y.loc[row, name] = value
        data = replace(model.fit_.data, y=torch.tensor(y.to_numpy()), **changes)
        return copy.copy(model)._hold(replace(model.fit_, data=data))

    return with_value


def test_the_best_run_is_recommended_and_its_surroundings_are_searched(surprised):
    model = surprised(0, "mass", 0.2)
    best = recommend(model, **PROBLEM).iloc[0]
    assert best[["a", "b", "mass_lower", "mass_upper", "confirmed"]].tolist() == [*X.iloc[0], 0.2, 0.2, True]
    distances = np.linalg.norm(suggest(model, 2, **PROBLEM)[["a", "b"]] - X.iloc[0], axis=1)
    assert ((distances > 0.005) & (distances < 0.1)).all()


def test_a_run_that_broke_a_limit_is_infeasible_and_so_are_designs_beside_it(surprised):
    model = surprised(LIGHTEST, "stress", 520)
    candidates = pd.concat([X, X.loc[[LIGHTEST]] - 1e-3])
    best = recommend(model, **PROBLEM, candidates=candidates).iloc[0]
    assert best[["a", "b", "chance_feasible"]].tolist() == [*X.loc[NEXT_LIGHTEST], 1]
    alone = recommend(model, **PROBLEM, candidates=X.loc[[LIGHTEST]]).iloc[0]
    assert alone[["stress_mean", "chance_feasible", "confirmed"]].tolist() == [520, 0, True]


def test_a_feasible_run_counts_although_the_model_predicts_that_it_is_not(surprised):
    problem = PROBLEM | {"constraints": {"stress": (None, 240)}}
    assert Y["stress"][LIGHTEST] > 245
    assert recommend(surprised(LIGHTEST, "stress", 240), **problem)["mass_mean"][0] <= Y["mass"][LIGHTEST]


def test_noisy_runs_are_no_facts(surprised):
    repeated = torch.tensor(X.to_numpy())[[1, *range(1, len(X))]]
    for evidence in ({"y_se": torch.full(Y.shape, 0.1).double()}, {"x": repeated}):
        assert recommend(surprised(0, "mass", 0.2, **evidence), **PROBLEM)["mass_mean"][0] > 1


def test_the_corrected_process_interpolates_and_has_one_variance(surprised):
    model = surprised(0, "mass", 0.2)
    process = Search(model.fit_, read_goal("learn", "mass", None, list(Y), {})).processes["mass"]
    x = model.fit_.data.x
    torch.testing.assert_close(process.at(x, 0).mean, process.standardised(model.fit_.data.y[:, 0]), atol=1e-3, rtol=0)
    points = process.at(x + 0.02, 0)
    torch.testing.assert_close(process.covariance(points, points).diagonal(), points.variance)
    assert points.variance.argmax() == 0


def test_a_rough_output_is_interpolated_and_its_roughness_is_a_risk_but_no_gain():
    rough = Y["mass"] + 0.05 * np.sin(1e3 * X["a"] * X["b"])
    model = MultiFidelityGP(**SAMPLED, output_transform="none").fit(X, rough.rename("mass"))
    search, x = Search(model.fit_, read_goal("minimize", None, None, ["mass"], {})), model.fit_.data.x
    process = search.processes["mass"]
    for near in (x, x + 1e-4):
        torch.testing.assert_close(
            process.at(near, 0).mean, process.standardised(x.new_tensor(rough)), atol=5e-3, rtol=0
        )
    unit = float(process.standardised(x.new_tensor([0.0, 1.0])).diff())
    sd = unit * model.predict(X + 1e-4, return_std=True)[1].ravel()
    np.testing.assert_allclose(process.moments(x + 1e-4)[1], sd, rtol=0.01)
    assert process.at(x + 1e-4, 0).variance.sqrt().mean() < 0.8 * sd.mean()
