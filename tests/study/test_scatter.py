"""Studies whose inputs scatter: of a failure probability, and of a reliable design."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mfgp_embed.cli import main
from mfgp_embed.errors import MfgpWarning, SettingsError
from mfgp_embed.reliability import strata
from mfgp_embed.reliability.assessment import CRASH, Assessment
from mfgp_embed.reliability.failure import Failure
from mfgp_embed.study import Study, design, optimize
from mfgp_embed.study.scatter_planner import is_within
from mfgp_embed.tables import format_yaml

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")

NORMAL = {"distribution": "norm", "loc": 0, "scale": 1}
ESTIMATE = {"inputs": {"a": NORMAL, "b": NORMAL}, "estimate": {"g": {"below": 0}}, "budget": 30, "sizes": [10]}
DESIGN = {
    "inputs": {"w": [1, 4], "load": NORMAL},
    "scatter": {"w": 0.1},
    "objectives": {"mass": "minimize"},
    "constraints": {"g": [0, None]},
    "reliability": 0.999,
    "budget": 14,
    "sizes": [11],
}


@pytest.fixture(autouse=True)
def _few_strata(monkeypatch):
    monkeypatch.setattr(strata, "_FEWEST_STRATA", 256)
    monkeypatch.setattr(strata, "_ROUNDS", 16)


def margin(run):
    return 3 - (run["a"] + run["b"]) / np.sqrt(2)


def test_the_first_design_reaches_the_tails_and_keeps_to_what_can_occur():
    inputs = {"w": [1, 4], "E": {"distribution": "lognorm", "mean": 2e11, "sd": 2e10}, "t": 5, "load": stats.norm(0, 2)}
    inputs |= {"bolts": {2: 0.5, 3: 0.5}, "metal": {"steel": 0.9, "alloy": 0.1}}
    runs = design({"inputs": inputs, "scatter": {"t": 0.1}, "correlations": [["E", "load", 0.9]]}, [60])
    assert runs.loc[0, ["w", "t", "load"]].tolist() == pytest.approx([2.5, 5, 0], abs=1e-9)
    assert runs["t"].min() < 5 - 0.3 < 5 + 0.3 < runs["t"].max()
    assert runs["w"].between(1, 4).all()
    assert (set(runs["bolts"]), set(runs["metal"])) == ({2, 3}, {"steel", "alloy"})
    assert runs["E"].corr(runs["load"], method="spearman") == pytest.approx(0.9, abs=0.07)


def test_runs_that_replace_a_failed_design_keep_to_an_uncertain_inputs_values():
    study = Study(ESTIMATE | {"inputs": {"a": NORMAL, "bolts": {2: 0.5, 3: 0.4, 6: 0.1}}, "sizes": [3]})
    study.tell(study.ask(3))
    assert set(study.ask(12)["bolts"]) == {2, 3, 6}


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (ESTIMATE | {"inputs": {"a": [0, 1]}}, "'estimate' needs an input with a distribution"),
        (ESTIMATE | {"inputs": {"a": NORMAL, "b": [0, 1]}}, "give 'b' a distribution or one value"),
        (ESTIMATE | {"inputs": {"a": {"mean": 1, "sd": 2}}}, "'a': it needs the name of a distribution"),
        (ESTIMATE | {"estimate": {"g": {"under": 0}}}, "estimate"),
        (ESTIMATE | {"estimate": {"g": {"below": 2, "above": 1}}}, "reversed"),
        (ESTIMATE | {"objectives": {"g": "minimize"}}, "in place of 'objectives'"),
        (ESTIMATE | {"input_constraints": {"weights": {"a": 1}, "range": [0, 1]}}, "'a' scatters"),
        (DESIGN | {"reliability": None}, "give the 'reliability'"),
        (DESIGN | {"reliability": 99.9}, "reliability"),
        (DESIGN | {"tolerance": 0.1}, "'tolerance' has no effect"),
        (DESIGN | {"scatter": {"load": 1}}, "'load' is not one"),
        (DESIGN | {"scatter": {"ww": 1}}, "Unknown input 'ww'"),
        (DESIGN | {"quantile": {"g": 0.9}}, "Unknown objective 'g'"),
        (DESIGN | {"correlations": [["w", "load", 0.5]]}, "'w' is not one"),
        (DESIGN | {"inputs": {"w": 2, "load": NORMAL}}, "nothing to choose"),
        (DESIGN | {"inputs": {"w": [1, 4], "g_reliability": NORMAL}}, "name of a column"),
    ],
)
def test_keys_that_disagree_are_refused(study, message):
    with pytest.raises(SettingsError, match=message):
        Study(study)


def test_a_study_resumes_with_the_same_distributions_only(tmp_path):
    study = ESTIMATE | {"out": tmp_path}
    asked = Study(study).ask(3)
    respelt = {"inputs": {"a": stats.norm(), "b": {"distribution": "normal", "mean": 0, "sd": 1}}, "tolerance": 0.2}
    pd.testing.assert_frame_equal(Study(study | respelt).pending, asked)
    with pytest.raises(SettingsError, match="'inputs' must stay the same"):
        Study(study | {"inputs": {"a": NORMAL, "b": NORMAL | {"scale": 2}}})


def test_a_narrow_interval_settles_nothing_until_runs_reach_the_limit_and_two_fits_agree():
    study = Study(ESTIMATE)
    record = {"output": "g", "statistic": "below", "estimate": 1e-3, "lower": 0.95e-3, "upper": 1.05e-3}

    def settles(*records):
        return is_within(0.1, study.journal.history()._replace(estimates=pd.DataFrame(records)))

    batch = study.ask(10)
    study.tell(batch[:9].assign(g=1.0 + np.arange(9)))
    assert study.journal.history().unreached() == ["g"]
    assert not settles(record, record)
    study.tell(batch[9:].assign(g=-1.0))
    assert settles(record, record)
    for records in [record], [record | {"estimate": 2e-3}, record], [record, record | {"upper": 1.2e-3}]:
        assert not settles(*records)


@pytest.mark.slow
def test_an_estimate_stops_within_its_tolerance(quick, tmp_path, capsys, request):
    keys = ESTIMATE | {"tolerance": 0.3, "model": quick, "out": "study", "simulator": ["false"]}
    (path := tmp_path / "study.yaml").write_text(format_yaml(keys))
    study = optimize(path, margin, progress=False)
    assert 10 < study.spent < 30
    assert study.runs["g"][10:].abs().median() < 0.5  # The first design's is about 3.
    row = pd.read_csv(tmp_path / "study/estimate.csv", index_col=[0, 1]).loc["g", "below"]
    assert row["estimate"] == pytest.approx(stats.norm.sf(3), rel=0.15)  # five times the sampling error
    assert row["lower"] < row["estimate"] < row["upper"] <= 1.3 * row["estimate"]
    assert study.journal.state.estimates[-1]["cost"] == study.spent
    assert (tmp_path / "study/report.html").read_text(encoding="utf-8").count("<img") == 4
    with pytest.raises(SettingsError, match="chooses no design"):
        study.recommend()

    request.getfixturevalue("no_page")
    assert main(["optimize", str(path)]) == 0  # The program would fail, so nothing is run again.
    printed = capsys.readouterr()
    assert "within its tolerance" in printed.err
    assert "reliability_index" in printed.out


def test_runs_that_crash_are_not_counted_as_safe(quick):
    """Runs fail where a is below -1.5, and the nearest on either side of that are 0.1 away."""
    runs = pd.DataFrame(product([-4, -2.5, -1.6, -1.4, 0, 2, 4], [-4, -2, -0.7, 0.7, 2, 4]), columns=["a", "b"])
    study = Study(
        ESTIMATE | {"runs": runs.assign(g=margin(runs).where(runs["a"] > -1.5)), "sizes": [0], "model": quick}
    )
    with pytest.warns(MfgpWarning, match="lies where runs fail"):
        table = study.estimate()
    crash, below = table.loc["runs", "crash"], table.loc["g", "below"]
    assert crash["lower"] < stats.norm.cdf(-1.5) < crash["upper"]
    assert crash["lower"] < crash["estimate"] < crash["upper"]
    assert -1.6 < stats.norm.ppf(crash["estimate"]) < -1.4
    assert below["estimate"] < 0.002
    assert below["upper"] > crash["estimate"]


def test_crashes_count_once_against_a_constraint_with_two_limits():
    rows = {("g", "below"): [0.02, 0.01, 0.13], ("g", "above"): [0.03, 0.02, 0.14], CRASH: [0.1, 0.05, 0.2]}
    table = pd.DataFrame(rows, ["estimate", "lower", "upper"]).T
    assert Assessment(None, None, Failure(table, None, None)).risks("g").tolist() == pytest.approx([0.05, 0.03, 0.17])


def test_an_output_that_is_cut_off_at_its_limit_has_the_probability_of_its_signed_margin(quick):
    """A smooth fit to all the runs would put about half of the safe parts above the limit."""
    study = Study(ESTIMATE | {"estimate": {"excess": {"above": 0}}, "sizes": [30], "model": quick})
    batch = study.ask(30)
    study.tell(batch.assign(excess=(2 - margin(batch)).clip(0)))
    with pytest.warns(MfgpWarning, match="exactly on its limit.*a fit to the other runs"):
        row = study.estimate().loc["excess", "above"]
    assert row["reliability_index"] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_a_design_allows_for_scatter(quick, tmp_path):
    """The load fails a part in either direction, so the two regions share the risk."""
    keys = DESIGN | {
        "quantile": {"mass": 0.9},
        "constraints": {"g": [-1, 1]},
        "model": quick,
        "budget": 24,
        "sizes": [20],
    }
    study = Study(keys)
    while len(batch := study.ask(20)):
        study.tell(batch.assign(mass=batch["w"], g=batch["load"] * (0.6 - 0.12 * batch["w"])))
    assert study.runs["g"][20:].abs().median() > 0.7
    [best] = study.recommend().to_dict("records")
    made = best["w"] + 0.1 * stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    risk = 2 * stats.norm.sf(1 / (0.6 - 0.12 * made)).mean()
    assert 0.5e-3 < risk < 1.15e-3
    assert 0.999 <= best["g_reliability_lower"] < best["g_reliability"] < best["g_reliability_upper"]
    assert best["mass_quantile"] == pytest.approx(best["w"] + 0.1 * stats.norm.ppf(0.9), abs=0.01)
    assert best.keys().isdisjoint(["load", "chance_feasible", "confirmed"])
    study.write_report(tmp_path / "page.html")
    assert "of the parts meets the constraint on g" in (tmp_path / "page.html").read_text(encoding="utf-8")
