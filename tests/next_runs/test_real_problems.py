"""Constraints, several objectives, mixed inputs, candidates, and runs that are pending or have failed."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import SearchWarning, recommend, suggest
from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.next_runs.crashes import CrashModel
from mfgp_embed.next_runs.search_box import SearchBox
from tests.next_runs.cases import SAMPLED, fit

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")

BOX = {"a": (0, 1), "b": (0, 1)}
BOTH = {"gain": "maximize", "mass": "minimize"}


def gain(x):
    return x["a"] + 0.5 * x["b"]


def mass(x):
    return x["a"] ** 2 + x["b"] ** 2


def best_gain(limit):
    """Among the designs whose mass is within the limit, for limits up to 1.25."""
    return (1.25 * limit) ** 0.5


@pytest.fixture(scope="module")
def runs():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.random((44, 2)), columns=["a", "b"]).assign(fidelity=np.repeat(["low", "high"], [32, 12]))
    x.loc[32:, "a"] = 0.3 + 0.6 * x["a"]
    offset = 0.1 * (x["fidelity"] == "low") + rng.normal(0, 0.002, 44)
    return x.assign(gain=gain(x) + offset, mass=mass(x) - offset)


@pytest.fixture(scope="module")
def model(runs):
    return fit(runs[["a", "b"]], runs[["gain", "mass"]], runs["fidelity"])


@pytest.mark.parametrize("limits", [(None, 0.5), (0.45, 0.5)])
def test_the_best_design_within_limits(model, limits):
    problem = {"goal": {"gain": "maximize"}, "constraints": {"mass": limits}, "bounds": BOX}
    run, best = suggest(model, **problem).iloc[0], recommend(model, **problem).iloc[0]
    for design in (run, best):
        assert 0.45 < mass(design) < 0.51
        assert gain(design) > best_gain(0.5) - 0.04
    assert best["chance_feasible"] > 0.85
    assert not best["confirmed"]
    interval = model.predict_interval(best[["a", "b"]].to_frame().T)
    assert [best[f"mass_{part}"] for part in interval._fields] == pytest.approx([each[0, 1] for each in interval])


def test_feasibility_is_sought_first(model, runs):
    assert runs.loc[32:, "mass"].min() > 0.06
    with pytest.warns(SearchWarning, match="No top-level run meets the constraints"):
        run = suggest(model, 1, "maximize", output="gain", constraints={"mass": (None, 0.06)}, bounds=BOX)
    assert mass(run)[0] < 0.07
    with pytest.warns(SearchWarning, match="No design is likely to meet"):
        best = recommend(model, {"gain": "maximize"}, constraints={"mass": (None, -1)}, bounds=BOX)
    assert best["chance_feasible"][0] < 0.01
    assert mass(best)[0] < 0.1


def test_learning_keeps_to_the_feasible_region(model):
    masses = [mass(suggest(model, 3, constraints={"mass": ends})).mean() for ends in [(None, 0.2), (1, None)]]
    assert masses[0] < 0.5 < masses[1]


def test_the_pareto_front(model):
    batch, front = suggest(model, 3, BOTH, bounds=BOX), recommend(model, BOTH, bounds=BOX)
    for designs in (batch, front):
        inner = designs[mass(designs) < 1.25]
        assert (gain(inner) > best_gain(mass(inner)) - 0.04).all()
    assert np.diff(np.sort(gain(batch))).min() > 0.03
    assert len(front) >= 15
    assert np.ptp(gain(front)) > 1.2
    assert front["gain_mean"].is_monotonic_decreasing
    assert front["chance_on_front"].between(0, 1).all()
    assert front["chance_on_front"].median() > 0.5


def test_a_part_of_the_front_that_only_cheap_runs_have_reached():
    """The front has a part below 0.1, which the top-level runs have filled, and another from 0.758 up."""
    x = pd.DataFrame({"a": np.r_[np.linspace(0, 1, 41), np.linspace(0, 0.12, 7)]})
    y = pd.DataFrame({"first": x["a"] - 3 * np.sin(np.pi * x["a"]) ** 4, "second": -x["a"]})
    # So narrow a stretch of top-level runs could not tell rho.
    model = MultiFidelityGP(**SAMPLED, rho=1.0, output_transform="none").fit(x, y, np.repeat([0, 1], [41, 7]))
    run = suggest(model, 1, dict.fromkeys(y, "maximize"), level=1)
    assert run["a"][0] > 0.757


def test_objectives_that_do_not_conflict_have_one_best_design():
    x = pd.DataFrame(1 + np.random.default_rng(0).random((12, 2)), columns=["a", "b"])
    front = recommend(
        fit(x, (1 / x).add_prefix("m")), {"ma": "minimize", "mb": "minimize"}, bounds=dict.fromkeys(x, (1, 2))
    )
    assert front[["a", "b"]].min(axis=None) > 1.98


@pytest.mark.parametrize(("name", "limits"), [("violation", (None, 0)), ("ok", (1, None))])
def test_a_limit_on_a_plateau(name, limits):
    x = pd.DataFrame(qmc.Halton(2, scramble=False).random(24), columns=["a", "b"])
    y = pd.DataFrame({"cost": mass(x) + 0.2, "violation": (1 - x["a"] - x["b"]).clip(0), "ok": x.sum(axis=1) // 1})
    model = fit(x, y[["cost", name]])
    with pytest.warns(SearchWarning, match=f"runs have '{name}' exactly on its limit.*signed margin"):
        best = recommend(model, {"cost": "minimize"}, constraints={name: limits})
    assert 0.6 < best["cost_mean"][0] <= y["cost"][y["ok"] == 1].min()
    if name == "violation":  # Its slope shows where the limit lies, and the optimum there is 0.7.
        assert best["cost_mean"][0] == pytest.approx(0.7, abs=0.01)
        assert best["violation_upper"][0] <= 0
    feasible = x[y["ok"] == 1]
    assert (
        recommend(model, {"cost": "minimize"}, constraints={name: limits}, candidates=feasible)["chance_feasible"][0]
        == 1
    )


def test_a_design_at_a_limit_is_on_the_front_half_of_the_time(model):
    design = pd.DataFrame({"a": [0.6], "b": [0.3]})
    front = recommend(model, BOTH, candidates=design, constraints={"mass": (None, model.predict(design)[0, 1])})
    assert front.loc[0, ["chance_feasible", "chance_on_front"]].tolist() == pytest.approx([0.5, 0.5], abs=0.15)


@pytest.mark.parametrize("goal", ["learn", "maximize"])
@pytest.mark.parametrize("ends", [(None, 1.5), (1.5, 1.5)])
def test_linear_constraints(model, goal, ends):
    sums = [{"weights": {"a": 1, "b": 2}, "range": ends}]
    batch = suggest(model, 2, goal, output="gain", bounds=BOX, input_constraints=sums)
    assert (batch["a"] + 2 * batch["b"]).between((ends[0] or 0) - 1e-9, 1.5 + 1e-9).all()
    if goal == "maximize":
        assert batch.loc[0, ["a", "b"]].tolist() == pytest.approx([1, 0.25], abs=0.01)


def test_mixed_inputs():
    rng = np.random.default_rng(1)
    x = pd.DataFrame({"ribs": rng.integers(3, 10, 30), "size": 10 ** rng.uniform(0, 1, 30), "gauge": rng.random(30)})
    x["metal"] = rng.choice(["steel", "alloy", "wood"], 30)
    y = x["ribs"] + 0.3 * x["size"] - x["gauge"] + x["metal"].map({"steel": 0, "alloy": 2, "wood": 4})
    model = fit(x, y.to_numpy())
    bounds = {
        "ribs": {"integer": (3, 9)},
        "size": {"log": (1, 10)},
        "gauge": {"choices": [0.25, 0.5]},
        "metal": {"choices": ["steel", "alloy"]},
    }
    sums = [{"weights": {"ribs": 1, "size": 1}, "range": (None, 12.5)}]
    batch = suggest(model, 1, "maximize", bounds=bounds, input_constraints=sums)
    assert batch.iloc[0, :4].to_dict() == {
        "ribs": 9,
        "size": pytest.approx(3.5, abs=0.05),
        "gauge": 0.25,
        "metal": "alloy",
    }
    batch = suggest(model, 6, bounds=bounds, pending=batch.assign(metal="wood"))
    assert list(batch) == ["ribs", "size", "gauge", "metal", "y"]
    assert batch["ribs"].dtype == "int64"
    assert set(batch["metal"]) <= {"steel", "alloy"}


def test_candidates(model, runs):
    table = pd.DataFrame(np.random.default_rng(2).random((1500, 2)), columns=["A", "b"]).assign(name="any")
    run = suggest(model, 1, "maximize", output="gain", candidates=table, bounds={"b": (0, 0.5)})
    allowed = table[table["b"] <= 0.5].rename(columns={"A": "a"})
    assert run.loc[0, ["a", "b"]].tolist() in allowed.loc[gain(allowed).nlargest(3).index, ["a", "b"]].values.tolist()

    # Of a cheap run and a top-level run, only the first is left to do, and only at the top level.
    with pytest.warns(SearchWarning, match="Only 1 of the 3 runs could be new"):
        batch = suggest(model, 3, candidates=runs.loc[[0, 40]], nested=True)
    assert batch.iloc[:, :3].to_numpy().tolist() == [[*runs.loc[0, ["a", "b"]], "high"]]
    with pytest.raises(SettingsError, match="has been run or is pending"):
        suggest(model, 1, BOTH, candidates=runs.loc[[0, 40]], pending=batch)
    assert recommend(model, {"gain": "maximize"}, candidates=runs.loc[[40]])["confirmed"].tolist() == [True]


def test_pending_runs_are_allowed_for(model):
    whole = suggest(model, 4, level=0)
    rest = suggest(model, 2, level=0, pending=whole[:2])
    pd.testing.assert_frame_equal(rest, whole[2:].reset_index(drop=True))
    first = suggest(model, 1, BOTH, bounds=BOX)
    assert abs(gain(suggest(model, 1, BOTH, bounds=BOX, pending=first)) - gain(first))[0] > 0.03


def test_nested_pairs_share_their_inputs_and_the_budget(model):
    batch = suggest(model, 5, level=1, nested=True, cost=[1, 10], budget=32)
    assert batch["fidelity"].tolist() == ["low", "high"] * 2
    assert batch[["a", "b"]].duplicated().tolist() == [False, True] * 2


def test_failed_runs_are_kept_away_from(model, runs):
    failed = pd.DataFrame({"a": [1, 1, 0.99], "b": [1, 0.99, 1], "fidelity": "high"})
    table = pd.concat([runs, failed])
    knowing = fit(table[["a", "b"]], table["gain"], table["fidelity"])
    options = {"goal": {"gain": "maximize"}, "bounds": BOX}

    def distance(designs):
        return cdist(designs[["a", "b"]], failed[["a", "b"]]).min()

    assert distance(suggest(model, **options)) < 0.02
    for designs in (
        suggest(knowing, **options),
        suggest(model, failed=failed, **options),
        recommend(knowing, **options),
    ):
        assert distance(designs) > 0.05
        assert gain(designs)[0] > runs.loc[32:, "gain"].max() - 0.01


def test_a_region_of_failure_is_learned_among_idle_inputs_and_chance_failures_are_not():
    rng = np.random.default_rng(3)
    x, fresh = torch.tensor(rng.random((2, 100, 12)))
    box, levels = SearchBox(list("abcdefghijkl"), x), torch.zeros(100, dtype=torch.long)
    chance = CrashModel(box, x, levels, x[:, 0] > 0.7).log_success(fresh, 0).exp()
    assert chance[fresh[:, 0] < 0.55].min() > 0.9
    assert chance[fresh[:, 0] > 0.85].max() < 0.1
    chance = CrashModel(box, x, levels, torch.tensor(rng.random(100) < 0.15)).log_success(fresh, 0).exp()
    assert chance.quantile(0.05) > 0.6


def test_runs_explore_once_the_best_design_has_been_run():
    x = pd.DataFrame({"x": np.linspace(0, 1, 12)})
    model = fit(x, x["x"].to_numpy())
    with pytest.warns(SearchWarning, match="little left to gain.*each run"):
        batch = suggest(model, 3, "maximize")
    assert (batch["x"] < 0.9).any()
    best = recommend(model, "maximize")
    assert (best["x"][0], best["confirmed"][0]) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"goal": {"gains": "maximize"}}, "Did you mean 'gain'"),
        ({"goal": BOTH, "output": "gain"}, "cannot be combined"),
        ({"constraints": {"mass": 3}}, "Bad limits 3 for 'mass'"),
        ({"constraints": {"mass": (1, 1)}}, "Give it a band"),
        ({"constraints": [(0, 1)]}, "must map outputs' names"),
        ({"bounds": {"a": {"choices": ["x", "y"]}}}, "must be numbers"),
        ({"input_constraints": [{"a": 1}]}, "give weights and a range"),
        ({"candidates": pd.DataFrame({"a": [2], "b": [0]}), "bounds": BOX}, "No candidate is within"),
        ({"pending": pd.DataFrame({"a": [0]})}, "pending runs has no column 'b'"),
        ({"failed": pd.DataFrame({"a": [0], "b": [0], "fidelity": "top"})}, "failed runs, row 0.*unknown level 'top'"),
    ],
)
def test_bad_input(model, arguments, message):
    with pytest.raises((SettingsError, DataError), match=message):
        suggest(model, **arguments)


def test_a_recommendation_needs_an_objective(model):
    with pytest.raises(SettingsError, match="needs an output to minimize"):
        recommend(model, "learn")
