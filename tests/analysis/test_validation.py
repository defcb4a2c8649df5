"""Validation scores what a fit has not seen, and only that."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import Validation, baselines, cross_validate, validate, validation
from mfgp_embed.analysis.scores import fingerprint, predictions_of
from mfgp_embed.errors import DataError, DataWarning, SettingsError
from tests.analysis.cases import POINT
from tests.surrogate.cases import TOKEN

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ConvergenceWarning")]


def runs(seed, cheap, expensive):
    """A nested design. The cheap runs show a wave that the expensive ones are too few for."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (max(cheap, expensive), 2))
    x, high = np.concatenate([x[:cheap], x[:expensive]]), np.arange(cheap + expensive) >= cheap
    wave = 300 + (1 + high) * 10 * np.cos(5 * x[:, 0]) + rng.normal(0, 0.1, len(x))
    y = pd.DataFrame({"wave": wave, "plane": (1 + high) * (x @ [1, 2]) + rng.normal(0, 0.01, len(x))})
    return pd.DataFrame(x, columns=["a", "b"]), y, np.where(high, "high", "low")


@pytest.fixture(scope="module")
def model():
    return MultiFidelityGP(**POINT, noise_model="gaussian").fit(*runs(0, 30, 5))


@pytest.fixture(scope="module")
def held_out(model):
    x, y, _ = runs(1, 0, 60)
    y.loc[3, "plane"] = np.nan
    return x, y, validate(model, x, y[["plane", "wave"]])


def test_scores_are_those_of_the_models_own_predictions(model, held_out):
    x, y, found = held_out
    mean, _, lower, upper = (each[:, 0] for each in model.predict_interval(x, noise=True))
    scores = found.scores.loc["wave", "surrogate"]
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean((mean - y.wave) ** 2)))
    assert scores["error"] == pytest.approx(scores["rmse"] / y.wave.std(ddof=0))
    assert scores["coverage"] == y.wave.between(lower, upper).mean()
    mixture = model.fit_.output("wave").mixture(model.fit_.points(x), 1, True)
    wave, step = torch.tensor(y.wave.to_numpy()), 1e-5
    slopes = (mixture.transform(wave + step) - mixture.transform(wave - step)).numpy() / (2 * step)
    densities = (slopes * stats.norm.pdf(mixture.transform(wave), mixture.means, mixture.sds)).mean(0)
    assert np.exp(scores["log_density"]) == pytest.approx(np.exp(np.log(densities).mean()))  # The log may be near 0.
    assert found.scores["runs"].tolist() == [60] * 3 + [59] * 3


def test_the_simpler_fits_show_what_the_cheap_runs_and_the_curvature_give(held_out):
    error = held_out[2].scores["error"]
    assert error["wave", "surrogate"] < 0.2
    assert min(error["wave", "linear"], error["wave", "expensive only"]) > 0.5
    assert error["plane", "linear"] < 0.02


def test_only_top_level_runs_are_scored(model):
    found = validate(model, *runs(2, 4, 3), expensive_only=False)
    assert list(found.scores.loc["wave"].index) == ["surrogate", "linear"]
    assert list(predictions_of(found, "wave").index) == [4, 5, 6]


def test_no_fold_sees_its_held_out_runs(monkeypatch):
    x, y, levels = runs(0, 12, 8)
    y = y["plane"].copy()
    seen, train = [], baselines.train

    def spy(data, settings, kernel, checkpoint, resume, earlier):
        assert earlier is None
        seen.append(set(map(tuple, data.x.tolist())))
        return train(data, settings, kernel, checkpoint, resume, earlier)

    def predictions():
        model = MultiFidelityGP(**TOKEN).fit(x, y, levels)
        return cross_validate(model, 2).predictions.set_index(["run", "fit"])["mean"]

    monkeypatch.setattr(baselines, "train", spy)
    before = predictions()
    assert list(before.index.unique("run")) == list(range(12, 20))
    assert sorted(map(len, seen)) == [4, 4, 8, 8]  # the cheap twins of the held-out runs are gone too
    assert not seen[0] & seen[2]
    y[[0, 12]] += 50  # one point, at both levels
    after = predictions()
    assert after[12].equals(before[12])
    assert (after != before).sum() == 4 * 3


def test_a_fold_leaves_out_a_cheap_run_whose_design_is_rounded_otherwise(monkeypatch):
    x, y, levels = runs(0, 12, 6)
    x[:12], seen = x[:12].round(5), []
    monkeypatch.setattr(validation, "refit", lambda fit, data: seen.append(data.levels.bincount().tolist()) or fit)
    cross_validate(MultiFidelityGP(**TOKEN).fit(x, y["plane"], levels), 2, expensive_only=False)
    assert seen == [[9, 3]] * 2


def test_the_fingerprint_survives_saving_and_tells_fits_apart(model, tmp_path):
    model.save(tmp_path)
    assert fingerprint(MultiFidelityGP.load(tmp_path)) == fingerprint(model)
    assert fingerprint(MultiFidelityGP(**TOKEN).fit(*runs(0, 30, 5))) != fingerprint(model)


def test_training_runs_draw_a_warning(model):
    with pytest.warns(DataWarning, match="5 of the 5 held-out runs have the inputs of a training run"):
        validate(model, *runs(0, 30, 5), expensive_only=False)


def test_bad_input_is_explained(model):
    x, y, _ = runs(1, 0, 4)
    with pytest.raises(DataError, match=r"has no column 'wave'\. Did you mean 'waves'"):
        validate(model, x, y.rename(columns={"wave": "waves"}))
    with pytest.raises(DataError, match="y has 1 columns, but needs 2"):
        validate(model, x, y.to_numpy()[:, 0])
    with pytest.raises(DataError, match="no value of 'wave' at the top level"):
        validate(model, x, y, ["low"] * 4)
    with pytest.raises(SettingsError, match=r"6 folds are too many for 5 distinct top-level runs\. Use 5"):
        cross_validate(model, 6)
    with pytest.raises(SettingsError, match="folds must be a whole number of at least 2"):
        cross_validate(model, 1)


def test_the_scores_are_those_at_new_designs_where_the_test_designs_have_cheap_runs(model, monkeypatch):
    x, y, _ = runs(0, 30, 30)
    x, y, seen = x[35:], y[35:], []
    monkeypatch.setattr(validation, "refit", lambda fit, data: seen.append(data.x.tolist()) or fit)
    found = validate(model, x, y, expensive_only=False)
    assert found.scores.loc["wave", "runs"].to_dict() == {"surrogate": 10, "linear": 10, "given cheap runs": 25}
    [kept] = seen
    assert len(kept) == 25
    assert not any(row in kept for row in x.iloc[predictions_of(found, "wave").index].to_numpy().tolist())
    new = runs(1, 0, 12)
    mixed = validate(model, pd.concat([x, new[0]]), pd.concat([y, new[1]]), expensive_only=False)
    assert (list(predictions_of(mixed, "wave").index), len(seen)) == (list(range(25, 37)), 1)


def test_a_curves_runs_are_counted_once_and_its_spread_is_about_each_columns_mean():
    table = pd.DataFrame({"run": [0, 0, 1, 1], "column": ["a", "b"] * 2, "observed": [0.0, 10, 4, 14]})
    table = table.assign(output="c", fit="surrogate", mean=table["observed"] + 3, lower=0, upper=5, log_density=0)
    scores = Validation(table, None, "").scores.iloc[0]
    assert scores[["runs", "error", "rmse", "coverage"]].tolist() == [2, 1.5, 3, 0.5]


def test_the_worst_errors_have_their_sides(held_out):
    table, scores = predictions_of(held_out[2], "wave"), held_out[2].scores.loc["wave", "surrogate"]
    assert scores["worst_under"] == (table["observed"] - table["mean"]).max()
    assert scores["worst_over"] == (table["mean"] - table["observed"]).max()
