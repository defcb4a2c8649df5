"""`propagate` against brute force, and the distributions that it takes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import propagate
from mfgp_embed.datasets import example1, example2
from mfgp_embed.errors import DataError, DataWarning, SettingsError
from mfgp_embed.reliability.strata import strata
from mfgp_embed.uncertain.of_model import model_inputs
from tests.analysis.cases import POINT

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ConvergenceWarning")]
NORMAL = {"distribution": "norm", "loc": 0.5, "scale": 0.1}


def statistics(values, limit):
    """In the order of `propagate`'s rows, along the first axis."""
    quantiles = np.quantile(values, [0.05, 0.5, 0.95], axis=0, method="hazen")
    return np.array([values.mean(0), values.std(0), *quantiles, (values > limit).mean(0), (values < limit).mean(0)])


@pytest.fixture(scope="module")
def small():
    """One draw of two outputs: its uncertainty is the Gaussian process's own variance and nothing else."""
    x = pd.DataFrame(np.random.default_rng(0).random((12, 2)), columns=["chord", "twist"])
    y = pd.DataFrame({"drag": 100 + 20 * np.sin(6 * x.chord) + 5 * x.twist, "lift": -x.twist})
    return MultiFidelityGP(**POINT).fit(x, y, ["low"] * 8 + ["high"] * 4)


@pytest.mark.parametrize(("example", "sizes"), [(example1, (70, 40, 10)), (example2, (50, 40, 25))])
def test_the_papers_example_agrees_with_brute_force(example, sizes, monkeypatch):
    monkeypatch.setattr("mfgp_embed.reliability.strata._FEWEST_STRATA", 256)
    monkeypatch.setattr("mfgp_embed.reliability.strata._ROUNDS", 8)
    case = example(0, sizes)
    guess = {"subspace_guess": case.subspace, "concentration": 1e4}  # these are too few runs to find the directions
    model = MultiFidelityGP(case.subspace.shape[1], noise_model="gaussian", **POINT | {"embedding": True}, **guess)
    # The samples lie at half the runs' radius. Without a few runs there, the model is rightly unsure of their mean.
    inner = np.random.default_rng(2).normal(0.1, 0.5, (3, 10))
    y = np.concatenate([case.y, *(case.function(inner, level) for level in range(3))])
    model.fit(np.vstack([case.X, inner, inner, inner]), y, np.r_[case.fidelity, np.repeat(range(3), 3)])
    truth = case.function(np.random.default_rng(1).normal(0.1, 0.5, (200_000, 10)))
    limit = np.quantile(truth, 0.8)
    inputs = dict.fromkeys(model.input_names_, stats.norm(0.1, 0.5))
    table = propagate(model, inputs, samples=8192, above=limit).loc["y"]
    assert list(table.index) == ["mean", "sd", "q0.05", "q0.5", "q0.95", "above"]
    assert (abs(table["estimate"] - statistics(truth, limit)[:-1]) < 4 * table["uncertainty"]).all()
    # That would hold for any answer that is vague enough. This one is also sharp.
    assert table.loc[["mean", "sd"], "uncertainty"].max() < 0.25 * truth.std()


@pytest.mark.parametrize("rows", [100, 500])
def test_estimates_and_their_uncertainty_are_those_of_joint_samples_at_every_row(small, rows, monkeypatch):
    monkeypatch.setattr("mfgp_embed.reliability.strata._FEWEST_STRATA", 200)
    monkeypatch.setattr("mfgp_embed.reliability.strata._FUNCTIONS", 1600)  # so that no tolerance is met by luck
    x = pd.DataFrame(np.random.default_rng(1).random((rows, 2)), columns=["twist", "chord"])
    table = propagate(small, x, above={"drag": 105}, below={"drag": 105})
    exact = statistics(small.sample_y(x, 2000)[:, 0], 105)
    assert list(table.loc["lift"].index) == ["mean", "sd", "q0.05", "q0.5", "q0.95"]
    table, spread = table.loc["drag"], exact.std(1)
    assert (abs(table["estimate"] - exact.mean(1)) < 5 * spread * (1 / 400 + 1 / 2000) ** 0.5).all()
    # A standard deviation from 400 functions has a relative error of 3.5% if they are normal, and twice that if skewed.
    # A probability is counted in whole strata, which adds an error of at most the largest one's share.
    sizes = np.diff(strata(rows, 200), append=rows)
    counting = np.array([0] * 5 + [int(sizes.max() - 1) / rows] * 2)
    assert table["uncertainty"].between(0.75 * spread, 1.25 * np.hypot(spread, counting)).all()
    lower, upper = (
        table[end].to_numpy() + sign * (counting / 2 + 1e-12) for end, sign in (("lower", -1), ("upper", 1))
    )
    inside = ((lower <= exact.T) & (upper >= exact.T)).mean(0)
    assert (inside > 0.95 - 4 * (0.05 * 0.95 / 400) ** 0.5).all()


def test_the_surrogates_doubt_is_not_counted_as_scatter(small):
    point = pd.DataFrame({"chord": [0.9], "twist": [0.5]})
    for level in (0, 1):
        mean, sd = (each[0, 0] for each in small.predict(point, return_std=True, level=level))
        table = propagate(small, pd.concat([point] * 20), level=level).loc["drag"]
        assert table.loc["sd", "upper"] < 0.01 * sd
        assert table.loc["mean", "estimate"] == pytest.approx(mean, abs=5 * sd / 400**0.5)
        assert table.loc["mean", "uncertainty"] == pytest.approx(sd, rel=5 / 800**0.5)


@pytest.mark.parametrize("samples", [1025, 100_000])
def test_strata_cover_every_sample_and_are_single_in_the_tails(samples):
    sizes = np.diff(strata(samples, 1024), append=samples)
    assert (int(sizes.sum()), int(sizes.min()), int(sizes[0]), int(sizes[-1])) == (samples, 1, 1, 1)


def test_a_seed_decides_the_result(small):
    def run(seed):
        return propagate(small, {"chord": NORMAL, "twist": 0.3}, samples=50, random_state=seed)

    assert run(1).equals(run(1))
    assert not run(1).equals(run(2))


def test_an_input_that_is_left_out_stays_at_its_mean(small):
    with pytest.warns(DataWarning, match="Held at their means.*'twist'"):
        x = model_inputs({"CHORD": NORMAL}, small.fit_.data, 1).from_normal(np.zeros((1, 1)))
    np.testing.assert_allclose(x, [[0.5, small.fit_.data.x[:, 1].mean()]])


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"cord": NORMAL}, "Unknown input 'cord'. Did you mean 'chord'"),
        ({"chord": NORMAL, "Chord": 1}, "given twice"),
        ({"chord": 1}, "No input scatters"),
        ({"chord": NORMAL | {"scale": 0}}, "'chord': scale must be positive"),
    ],
)
def test_bad_distributions_are_explained(small, inputs, message):
    with pytest.raises(SettingsError, match=message):
        propagate(small, inputs | {"twist": 0.5}, samples=10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"above": 1.0}, "needs its output's name"),
        ({"above": {"darg": 1}}, "Did you mean 'drag'"),
        ({"below": {"drag": np.nan}}, "finite number"),
        ({"quantiles": [5, 95]}, "between 0 and 1"),
        ({"samples": 10**10}, "samples must be a whole number from 2 to"),
        ({"level": 2}, "Unknown level"),
    ],
)
def test_bad_arguments_are_explained(small, options, message):
    with pytest.raises(SettingsError, match=message):
        propagate(small, {"chord": NORMAL, "twist": 0.5}, **options)


def test_one_row_is_no_scatter(small):
    with pytest.raises(DataError, match="at least 2 rows"):
        propagate(small, np.full((1, 2), 0.5))
