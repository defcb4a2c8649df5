"""`suggest` picks runs that serve the goal, mind their cost, and keep to the bounds."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import cdist, pdist

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import suggest
from mfgp_embed.errors import SettingsError
from mfgp_embed.next_runs.processes import Process
from mfgp_embed.next_runs.search_box import SearchBox
from mfgp_embed.next_runs.variance_reduction import Focus, _Reduction
from tests.analysis.cases import SHORT
from tests.next_runs.cases import SAMPLED, fit

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")

INPUTS = ["span", "twist", "chord", "mach"]
GOALS = ["learn", "minimize", "maximize", "target=103"]
X = pd.DataFrame(np.random.default_rng(0).random((44, 4)) * [2, 1, 1e-3, 0] + [10, 0, 0, 0.8], columns=INPUTS)
LEVELS = np.repeat(["coarse", "fine"], [34, 10])


def lift(x):
    return 100 + 10 * np.sin(x["span"] - 11 + 0.6 * (x["twist"] - 0.5))


@pytest.fixture(scope="module")
def model():
    y = pd.DataFrame({"lift": lift(X) - 5 * (LEVELS == "coarse"), "drag": X["chord"] * X["twist"]})
    y += 0.03 * y.std() * pd.DataFrame(np.random.default_rng(1).standard_normal(y.shape), columns=y.columns)
    y.loc[40, "drag"] = np.nan
    # Without a transform, dense algebra gives the exact variances.
    return MultiFidelityGP(**SAMPLED, output_transform="none").fit(X, y, LEVELS)


@pytest.fixture(scope="module")
def batches(model):
    return {goal: suggest(model, 4, goal, output="lift") for goal in GOALS}


def assert_new_and_within(runs, x):
    runs, varies = runs[x.columns], x.columns[x.nunique() > 1]
    assert ((runs >= x.min()) & (runs <= x.max())).all(axis=None)
    new, old = (each[varies] / np.ptp(x[varies], axis=0) for each in (runs, x))
    assert min(pdist(new).min(), cdist(new, old).min()) > 1e-4


@pytest.mark.parametrize("goal", GOALS)
def test_the_table(batches, goal):
    runs = batches[goal]
    assert list(runs) == [*INPUTS, "fidelity", "lift", "drag"]
    assert len(runs) == 4
    assert set(runs["fidelity"]) <= {"coarse", "fine"}
    assert runs[["lift", "drag"]].isna().all(axis=None)
    assert_new_and_within(runs, X)


def test_the_goals_are_served(batches):
    done = lift(X[LEVELS == "fine"])
    assert lift(batches["maximize"]).max() > done.max()
    assert lift(batches["minimize"]).min() < done.min()
    assert (lift(batches["target=103"]) - 103).abs().min() < (done - 103).abs().min()


def variance_after(model, runs, points):
    """The mean top-level variance at `points` once `runs` are in, by dense algebra on each draw's joint moments."""
    output, k = model.fit_.output("lift"), len(runs)
    x = torch.tensor(np.vstack([runs[INPUTS], points]))
    levels = torch.tensor([*(runs["fidelity"] == "fine"), *[True] * len(points)]).long()
    process = output.predictive(slice(None))
    means, factors = process.joint(x, levels)
    matrix = (factors @ factors.mT).mean(0) + means.T.cov(correction=0)
    solved = torch.linalg.solve(matrix[:k, :k] + process.run_noise(means, levels).mean(0)[:k].diag(), matrix[:k, k:])
    return (matrix.diagonal()[k:] - (matrix[:k, k:] * solved).sum(0)).mean().item()


def uniform(count, rng):
    return pd.DataFrame(rng.uniform(X.min(), X.max(), (count, 4)), columns=INPUTS)


def test_the_reduction_given_earlier_picks_is_exact(model):
    rng = np.random.default_rng(2)
    points, runs = uniform(20, rng), uniform(3, rng).assign(fidelity=["fine", "coarse", "fine"])
    x = torch.tensor(runs[INPUTS].to_numpy())
    focus = Focus("lift", torch.tensor(points.values), x.new_full((20,), 1 / 20))
    reduction = _Reduction(Process(model.fit_, "lift", 100), focus, 1, x[2:], torch.tensor([1]))
    expected = variance_after(model, runs[:2], points) - variance_after(model, runs, points)
    assert reduction.after(x[:2], torch.tensor([1, 0])).item() == pytest.approx(expected, rel=1e-4)


def test_learn_leaves_less_variance_than_random_batches(model, batches):
    rng, runs = np.random.default_rng(3), batches["learn"]
    points = uniform(150, rng)
    chance = [variance_after(model, uniform(4, rng).assign(fidelity=runs["fidelity"]), points) for _ in range(15)]
    assert variance_after(model, runs, points) < min(chance)


@pytest.mark.parametrize("goal", ["learn", "target=103"])
def test_the_level_follows_the_cost(goal):
    """The runs are sparse and the correction is simple, so a cheap run has much to tell."""
    x, levels = np.tile(np.linspace(0, 1, 6), 2)[:, None], np.repeat([0, 1], 6)
    model = fit(x, 95 + 10 * np.sin(7 * x[:, 0]) + 5 * levels, levels)
    assert suggest(model, 2, goal, cost=[1, 1e9])["fidelity"].iloc[-1] == 0
    assert set(suggest(model, 2, goal, cost=[1, 1])["fidelity"]) == {1}


def test_a_sure_improvement_is_run_at_the_top_level():
    x = np.r_[np.linspace(0, 1, 15), np.linspace(0.02, 0.6, 6)][:, None]
    levels = np.repeat([0, 1], [15, 6])
    runs = suggest(fit(x, np.sin(x[:, 0]) * (1 + levels), levels), 2, "maximize", cost=[1, 1000])
    assert runs["fidelity"][0] == 1
    assert runs["x0"][0] > 0.6


def test_a_design_that_would_only_beat_a_weak_top_level_run_is_tried_cheaply():
    """Cheap runs have found a peak of 2.4, the top-level runs reach 0.5, and the candidate has 1.7."""
    x = np.r_[np.linspace(0, 0.5, 9), 0.95, 1, np.linspace(0, 0.2, 5)][:, None]
    model = fit(x, np.sin(7 * x[:, 0] - 1.5) + 3 * x[:, 0], np.repeat([0, 1], [11, 5]))
    run = suggest(model, 1, "maximize", cost=[1, 100], candidates=pd.DataFrame({"x0": [0.75]}))
    assert run["fidelity"][0] == 0


def test_the_design_of_the_best_cheap_run_is_run_at_the_top_level():
    x = np.r_[np.linspace(0, 1, 9), np.linspace(0.3, 0.9, 4)][:, None]
    run = suggest(fit(x, x[:, 0], np.repeat([0, 1], [9, 4])), 1, "minimize", cost=[1, 100])
    assert run.loc[0, ["x0", "fidelity"]].tolist() == [0, 1]


def test_budget_and_level(model):
    runs = suggest(model, 9, cost=[0.1, 0.1], budget=0.3, level=0)
    assert runs["fidelity"].tolist() == ["coarse"] * 3
    runs = suggest(model, 9, "maximize", output="lift", cost=[2, 3], budget=7)
    assert 5 < runs["fidelity"].map({"coarse": 2, "fine": 3}).sum() <= 7


@pytest.mark.parametrize("goal", ["learn", "maximize"])
def test_bounds_may_narrow_widen_and_hold(model, goal):
    runs = suggest(model, 3, goal, output="lift", bounds={"SPAN": (9.5, 9.9), "twist": 0.25, "mach": [0.8, 0.8]})
    assert runs["span"].between(9.5, 9.9).all()
    assert (runs[["twist", "mach"]] == [0.25, 0.8]).all(axis=None)
    assert not runs.duplicated(INPUTS).any()


def test_the_seed_alone_decides(model, batches):
    state = torch.get_rng_state()
    pd.testing.assert_frame_equal(suggest(model, 4, output="lift"), batches["learn"])
    assert not suggest(model, 4, output="lift", random_state=1).equals(batches["learn"])
    assert not suggest(model, 4).equals(batches["learn"])  # now drag counts too
    assert torch.equal(state, torch.get_rng_state())


def test_one_level_and_a_best_point_that_has_been_run():
    x = pd.DataFrame({"x": np.linspace(0, 1, 8)})
    runs = suggest(fit(x, x["x"].to_numpy()), 6, "maximize", cost=[3])
    assert list(runs) == ["x", "y"]
    assert_new_and_within(runs, x)


@pytest.mark.slow
def test_85_inputs():
    """Chance seldom passes the best of 80 runs. The picks follow the trend, but stop well short of its corner."""
    rng = np.random.default_rng(4)
    x, slope = pd.DataFrame(rng.random((80, 85))).add_prefix("x"), 0.7 ** np.arange(85)
    model = MultiFidelityGP(**SHORT | {"dim": 1, "warmup": 10}).fit(x, x @ slope, np.repeat([0, 1], [60, 20]))
    runs = suggest(model, 2, "maximize")
    assert (runs[x.columns] @ slope).max() > (x @ slope).max()
    assert cdist(runs[x.columns][:1], x).min() <= 1  # the second may explore, if the first leaves little to gain
    assert_new_and_within(runs, x)
    assert_new_and_within(suggest(model, 2), x)


def test_reference_points_keep_the_skew_and_correlation_of_the_runs():
    rng = np.random.default_rng(5)
    normal = rng.standard_normal((400, 4))
    x = np.column_stack([np.exp(normal[:, 0]), normal[:, 0] + 0.5 * normal[:, 1], normal[:, 2:]])
    points = pd.DataFrame(SearchBox(INPUTS, torch.tensor(x)).like_runs(4000, rng).numpy())
    assert (points < np.median(x, 0)).mean().tolist() == pytest.approx([0.5] * 4, abs=4 * 0.5 / 4000**0.5)
    # The sampling error is at most 1 / sqrt(4000), and shrinking takes a few per cent.
    np.testing.assert_allclose(points.corr("spearman"), pd.DataFrame(x).corr("spearman"), atol=4 / 4000**0.5 + 0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": {"spam": (0, 1)}}, "Unknown input 'spam'.*Did you mean 'span'"),
        ({"bounds": {"span": (12, 10)}}, "'span' are reversed.*lower first"),
        ({"bounds": {"span": (0, np.inf)}}, "two finite numbers"),
        ({"bounds": {"span": (1, 2, 3)}}, "two finite numbers"),
        ({"bounds": [(0, 1)] * 4}, "must map inputs' names"),
        ({"bounds": {"span": 11, "twist": 0, "chord": 0}}, "Widen the bounds"),
        ({"cost": [1, 2, 3]}, "for each of the levels 'coarse', 'fine'"),
        ({"cost": [0, 1]}, "positive number"),
        ({"cost": [10, 1]}, "cheapest first"),
        ({"goal": "maximise"}, "Did you mean 'maximize'"),
        ({"goal": "target=nan"}, "finite number"),
        ({"goal": "target"}, "such as target=0.5"),
        ({"goal": "maximize"}, "Choose one of 'lift', 'drag'"),
        ({"output": "lifts"}, "Did you mean 'lift'"),
        ({"count": 0}, "from 1 to"),
        ({"count": 2.5}, "whole number"),
        ({"budget": 0.5}, "pays for no run"),
        ({"level": 2}, "Unknown level"),
        ({"fidelity": "span"}, "fidelity=NAME"),
        ({"random_state": -1}, "Bad seed"),
    ],
)
def test_bad_input(model, arguments, message):
    with pytest.raises(SettingsError, match=message):
        suggest(model, **arguments)
