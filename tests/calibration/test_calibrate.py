"""What a calibration finds and says."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mfgp_embed import MultiFidelityGP
from mfgp_embed.calibration import Calibration, calibrate
from mfgp_embed.calibration.measurements import read_measurements
from mfgp_embed.calibration.unknowns import read_unknowns
from mfgp_embed.errors import DataError, DataWarning, ModelFileError, SettingsError
from tests.analysis.cases import POINT
from tests.calibration.cases import NOISE, TRUTH, calibrated, model, rig, simulate
from tests.surrogate import every_kind

NEW = pd.DataFrame({"load": [0.7, 2.1, 3.5]})


def said(result):
    return "\n".join(map(str, result.findings))


def test_the_intervals_hold_the_truth_and_the_findings_say_what_is_known():
    result = calibrated()
    found, true = result.parameters, pd.Series(TRUTH)
    assert list(found) == ["estimate", "uncertainty", "lower", "upper"]
    assert true.between(found["lower"], found["upper"]).all()
    assert (result.samples["side"] > 0).mean() == pytest.approx(0.5, abs=0.15)
    for words in ("pin down slope", "determine k / m better", "side has 2 separate", "'lift' in row 5 contradicts"):
        assert words in said(result)
    assert "No setting makes" not in said(result)
    assert result.tests.query("set_aside")[["test", "output"]].to_numpy().tolist() == [[5, "lift"]]
    assert len(result.tests) == 3 * 8 - 1


def test_reality_is_predicted_better_than_one_test_measures_it():
    found, true = calibrated().predict_interval(NEW), simulate(NEW.assign(**TRUTH))[model().output_names_].to_numpy()
    assert found.mean.shape == model().predict(NEW.assign(**TRUTH)).shape
    assert np.abs(found.mean - true).max() < 2 * NOISE
    assert ((found.lower < true) & (true < found.upper)).mean() > 0.7
    assert (calibrated().predict(NEW, True, noise=True)[1] > found.sd).all()
    assert calibrated().predict(NEW[:0]).shape == (0, 3)


def test_without_a_discrepancy_it_is_generalised_least_squares():
    tests = rig(["lift"], ["slope"], 6)
    load, errors = tests["load"].to_numpy(), 0.1**2 * (0.5 + 0.5 * np.eye(6))
    result = calibrate(model(), tests, {"slope": stats.norm(0.5, 0.2)}, covariance=errors, discrepancy=False)

    def posterior(rows):
        weights = np.linalg.solve(errors[np.ix_(rows, rows)], load[rows])
        precision = weights @ load[rows] + 1 / 0.2**2
        return (weights @ tests["lift"][rows] + 0.5 / 0.2**2) / precision, precision**-0.5

    mean, sd = posterior(list(range(6)))
    assert result.parameters.loc["slope", "estimate"] == pytest.approx(mean, abs=sd / 4)
    assert result.parameters.loc["slope", "uncertainty"] == pytest.approx(sd, rel=0.2)
    # The last test is predicted from the others, whose errors it shares.
    others, (mean, sd) = list(range(5)), posterior(list(range(5)))
    weights = np.linalg.solve(errors[:5, :5], errors[:5, 5])
    expected = mean * load[5] + weights @ (tests["lift"] - mean * load)[others]
    variance = errors[5, 5] - weights @ errors[:5, 5] + (sd * (load[5] - weights @ load[:5])) ** 2
    last = result.tests.iloc[5]
    assert last["mean"] == pytest.approx(expected, abs=0.02)
    assert last["upper"] - last["mean"] == pytest.approx(1.96 * variance**0.5, rel=0.15)


def test_a_simulator_of_the_wrong_form_gives_a_wide_interval():
    """The machine with friction, of Brynjarsdottir and O'Hagan. Least squares gives 0.565 within 0.01."""
    tests = rig(["lift"], ["slope"])
    result = calibrate(model(), tests.assign(lift=tests["lift"] / (1 + tests["load"] / 20)), "slope")
    assert result.parameters.loc["slope", "lower"] < 0.65 < result.parameters.loc["slope", "upper"]
    assert "No setting makes the simulator match the tests of lift" in said(result)
    new, true = tests.drop(columns="lift"), 0.65 * tests["load"] / (1 + tests["load"] / 20)
    reality, simulator = (np.abs(result.predict(new, discrepancy=each)[:, 0] - true).max() for each in (True, False))
    assert reality < 2 * NOISE < simulator


def test_a_test_that_contradicts_the_others_is_set_aside(few_particles):
    tests = rig(["lift"], ["slope"])
    tests.loc[3, "lift"] += 0.5
    result = calibrate(model(), tests, "slope")
    assert result.tests["set_aside"].tolist() == [row == 3 for row in range(10)]
    assert result.parameters.loc["slope", "estimate"] == pytest.approx(0.65, abs=0.01)
    near, far = result.predict(tests.iloc[[3, 6]], True)[1][:, 0]
    assert near > 0.3 > 10 * far


def test_the_noise_is_stated_at_the_tests_though_it_may_grow_with_the_output(few_particles):
    """The runs' mean is some twenty times the tests'."""
    tests = simulate(pd.DataFrame({"load": np.linspace(0.1, 0.15, 12), **TRUTH})).drop(columns=["slope", "freq", "sag"])
    errors = NOISE * np.random.default_rng(0).normal(size=12)
    result = calibrate(model(), tests.assign(lift=tests["lift"] + errors), "slope")
    assert float(re.search(r"noise is about ([\d.]+\d)", said(result))[1]) == pytest.approx(errors.std(), rel=0.4)


def test_a_long_curve_is_reduced_to_a_few_readings_and_compared_in_all_its_columns(few_particles):
    grid, rng = np.linspace(0, 1, 60), np.random.default_rng(0)

    def curves(x):
        return pd.DataFrame(np.outer(x["a"], 1 - grid) + np.outer(x["k"], grid**2), columns=map("T@{:g}".format, grid))

    runs, parts = pd.DataFrame(rng.random((12, 2)), columns=["a", "k"]), pd.DataFrame({"a": [0.3, 0.5, 0.7]})
    surrogate = MultiFidelityGP(**POINT).fit(runs, curves(runs), curves=["T@*"])
    result = calibrate(surrogate, parts.join(curves(parts.assign(k=0.6)) + rng.normal(0, NOISE, (3, 60))), "k")
    assert (len(result.likelihood.values), len(table := result.tests)) == (63, 180)
    assert result.parameters.loc["k", "estimate"] == pytest.approx(0.6, abs=NOISE)
    assert (table["upper"] - table["mean"]).median() == pytest.approx(1.96 * NOISE, rel=0.3)
    assert table["measured"].between(table["lower"], table["upper"]).mean() > 0.85


def test_tests_beyond_the_prior_are_named(few_particles):
    result = calibrate(
        model(), rig(["lift"], ["slope"], 5), {"slope": (0.1, 0.4)}, discrepancy=False, se={"lift": "1%"}
    )
    assert "slope presses on its prior's upper bound, 0.4" in said(result)
    assert "lies beyond all that the simulator gives" in said(result)


def test_it_is_saved_whole_and_goes_to_arviz(tmp_path):
    result = calibrated()
    replace(result, tests=(unbounded := result.tests.assign(before_upper=np.inf))).save(tmp_path)
    pd.testing.assert_frame_equal(Calibration.load(tmp_path).tests, unbounded)
    result.save(tmp_path)
    loaded = Calibration.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.samples, result.samples)
    assert loaded.findings == result.findings
    np.testing.assert_allclose(loaded.predict_interval(NEW), result.predict_interval(NEW))
    posterior = result.to_arviz().posterior
    np.testing.assert_array_equal(posterior["k"].values.ravel(), result.samples["k"])
    assert posterior["noise_sd[sag]"].shape[0] == 4
    model().save(tmp_path / "model.safetensors")
    with pytest.raises(ModelFileError, match="not an mfgp-embed calibration"):
        Calibration.load(tmp_path / "model.safetensors")


@pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ExtrapolationWarning")
@pytest.mark.slow
def test_curves_labels_and_repeats_count_together_and_suggested_runs_narrow_them(few_particles):
    surrogate, parts = every_kind.fitted(), every_kind.designs(3).iloc[[0, 1, 2, 2]].reset_index(drop=True)
    measured = pd.DataFrame(surrogate.predict(parts.assign(gap=1.5)), columns=surrogate.output_names_)
    measured.loc[0, ["Cp@1", "drag"]] = np.nan
    errors = pd.DataFrame(1e-6 * (1 + np.eye(5)), columns=measured.columns[::-1])
    result = calibrate(surrogate, parts.drop(columns="gap").join(measured), "gap", covariance=errors)
    assert result.parameters.loc["gap", "lower"] < 1.5 < result.parameters.loc["gap", "upper"]
    found = result.predict_interval(parts)
    assert np.nanmean(np.abs(found.mean - measured)) < 0.01
    assert found.sd.mean() < surrogate.predict(parts.assign(gap=1.5), True)[1].mean()
    runs = result.suggest(3, cost=[1, 1])
    assert list(runs) == [*surrogate.input_names_, "fidelity", *surrogate.output_names_]
    assert runs["metal"].isin(parts["metal"]).all()
    assert runs["gap"].isna().eq(runs["fidelity"] == 0).all()
    assert runs.attrs["spread_left"] < result.suggest(1, cost=[1, 1]).attrs["spread_left"] < 1


def test_a_pattern_gives_way_to_an_own_prior_and_a_name_to_either():
    found = read_unknowns({"s*": (0.2, 0.4), "SIDE": (-0.5, 0.5), "Slope": None, "k": None}, model().fit_)
    runs = model().fit_.data.x[:, 2]
    assert found.names == ["slope", "k", "side"]
    np.testing.assert_allclose(found.quantiles[[0, -1]].T, [[0.2, 0.4], [runs.min(), runs.max()], [-0.5, 0.5]])


def test_a_covariance_is_matched_by_name_or_follows_the_tests_columns():
    fit, tests = model().fit_, rig(["sag", "lift"], ["slope"], 3)

    def read(covariance):
        return read_measurements(tests, fit, read_unknowns("slope", fit), (), covariance).covariance.tolist()

    assert read([[4, 1], [1, 9]]) == read(pd.DataFrame({"LIFT": [9, 1], "sag": [1, 4]})) == [[9, 1], [1, 4]]
    with pytest.raises(DataError, match="covariance has no column 'sag'"):
        read(pd.DataFrame({"lift": [9, 1], "sagg": [1, 4]}))
    tests.loc[1, ["sag", "lift"]] = np.nan
    with pytest.warns(DataWarning, match="Rows with no output"):
        assert np.diagonal(read(np.diag(np.arange(1, 7)))).tolist() == [2, 1, 6, 5]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"unknown": "slop"}, SettingsError, "Did you mean 'slope'"),
        ({"unknown": []}, SettingsError, "Name from 1 to 30 unknown inputs"),
        ({"unknown": {"slope": 0.5}}, SettingsError, "must be a range or a continuous distribution"),
        ({"unknown": "k"}, DataError, "no column 'slope'.*unless it is unknown"),
        ({"se": {"lift": "lift_se"}}, DataError, "no column 'lift_se'"),
        ({"se": {"lift": -1}}, DataError, "cannot be negative"),
        ({"covariance": np.eye(3)}, DataError, "The covariance has the shape"),
        ({"covariance": [[-1.0]]}, DataError, "negative variance"),
        ({"tests": rig([], ["slope"])}, DataError, "no value of any of the model's outputs"),
        ({"tests": rig(["lift"], ["slope"], 301)}, DataError, "the limit is 300"),
    ],
)
@pytest.mark.filterwarnings("ignore::mfgp_embed.errors.DataWarning")
def test_bad_input_is_refused(change, error, message):
    with pytest.raises(error, match=message):
        calibrate(model(), **{"tests": rig(["lift"], ["slope"]), "unknown": "slope"} | change)


def test_a_last_row_of_totals_draws_a_warning(save):
    fit, path = model().fit_, save("part;load;k;m;side;lift\na;1;2;1;0;0,6\nb;2;2;1;0;1,3\nTotal;3;4;2;0;1,9\n")
    with pytest.warns(DataWarning, match="row 4 says 'Total'"):
        read_measurements(path, fit, read_unknowns("slope", fit), (), None)


def test_columns_that_are_passed_over_are_named(few_particles):
    with pytest.warns(DataWarning) as caught:
        calibrate(model(), rig(["lift"], [], 2).assign(lift_se=0.01), "slope")
    assert "values of 'slope', which are not used" in str(caught[0].message)
    assert "--se lift=lift_se" in str(caught[1].message)
