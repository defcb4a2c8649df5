"""A study whose runs the caller does, and its report."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import suggest
from mfgp_embed.errors import DataError, DataWarning, SettingsError, warn
from mfgp_embed.next_runs.goal import read_goal
from mfgp_embed.report.study_plots import History
from mfgp_embed.study import Study, StudyError
from mfgp_embed.study.fitting import _arguments
from mfgp_embed.study.specification import Run, Specification

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")


def test_a_front_by_ask_and_tell(quick, tmp_path):
    objectives = {"a": "minimize", "$b$ <i>": "minimize"}
    study = Study({"inputs": {"x": [-1, 2]}, "objectives": objectives, "budget": 11, "sizes": [8], "model": quick})
    sizes = []
    while len(batch := study.ask(4)):
        sizes.append(len(batch))
        study.tell(batch.assign(**{"a": batch["x"] ** 2, "$b$ <i>": (batch["x"] - 1) ** 2})[::-1])
    assert (sizes, study.spent) == ([4, 4, 3], 11)
    assert study.runs["x"][8:].between(-0.1, 1.1).all()
    front = study.recommend()
    assert (front["x"].min(), front["x"].max()) == pytest.approx((0, 1), abs=0.15)
    study.write_report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "The front: $b$ &lt;i&gt; against a" in page
    assert page.count("<img") == 4


def test_a_stretch_of_cheap_runs_is_followed_by_a_run_of_the_recommended_design(bench):
    """The minimum lies far from every top-level run, so the recommendation is none of them."""
    earlier = pd.DataFrame({"x": [0.6, 0.8, 1, *np.linspace(0, 1, 8)], "fidelity": ["fine"] * 3 + ["coarse"] * 8})
    earlier.eval("y = (x - 0.3) ** 2").to_csv(bench.folder / "earlier.csv", index=False)
    study, lines = Study(bench.write(budget=40, sizes=None, runs="earlier.csv")), []
    study.planner.say = lines.append
    study.tell(pd.DataFrame({"x": [0.05, 0.2, 0.35, 0.5], "fidelity": "coarse"}).eval("y = (x - 0.3) ** 2"))
    assert study.ask(1).loc[0, ["x", "fidelity"]].tolist() == [study.recommend()["x"][0], "fine"]
    assert "A top-level run tests the design that is now recommended." in lines


def test_the_last_of_the_budget_goes_to_the_top_level_with_several_objectives(bench):
    objectives = {"y": "minimize", "z": "minimize"}
    study = Study(bench.write(levels={"coarse": 1, "fine": 100}, sizes=[5, 3], budget=405, objectives=objectives))
    study.tell(study.ask(8).eval("y = sin(9 * x)\nz = cos(11 * x)"))
    assert study.ask(5)["fidelity"].tolist() == ["fine"]


def test_a_fits_warnings_wait_until_its_answer_is_asked_for(bench, monkeypatch, recwarn):
    fit = MultiFidelityGP.fit
    monkeypatch.setattr(MultiFidelityGP, "fit", lambda *a, **k: warn("Of the fit.") or fit(*a, **k))
    study = Study(bench.write(budget=20, objectives={"y": "learn"}))
    study.tell(study.ask(6).eval("y = x"))
    for step, count in (study.ask, 0), (lambda: study.model, 1), (lambda: study.model, 1):
        step()
        assert [str(each.message) for each in recwarn].count("Of the fit.") == count


def test_pending_runs_outlive_the_process_and_a_refused_table_changes_nothing(bench):
    batch = Study(bench.write(budget=12)).ask(9)
    study = Study(bench.file)
    pd.testing.assert_frame_equal(study.pending, batch)
    with pytest.raises(StudyError, match="Tell the results of the first design"):
        study.ask()
    done = batch.assign(y=[1, 2, np.nan, 4, np.inf, np.nan]).round(7)
    with pytest.raises(DataError, match=r"Row 6 .* told already"):
        study.tell(pd.concat([done, done]))
    with pytest.raises(DataError, match="column 'y': 'high' is not a number"):
        study.tell(batch.assign(y="high"))
    assert (study.spent, len(study.pending)) == (0, 6)
    study.tell(done)
    assert pd.read_csv(bench.out / "runs.csv")["y"].isna().tolist() == [False, False, True, False, True, True]
    with pytest.raises(StudyError, match="no run has succeeded at the level 'fine'"):
        study.recommend()
    assert study.ask(3)["fidelity"].tolist() == ["fine", "fine"]
    (bench.out / "state.json").write_text("{}")
    with pytest.raises(StudyError, match="is damaged"):
        Study(bench.file)


PLAIN = {"inputs": {"a": [20, 80], "b": [0.1, 0.9]}, "objectives": {"y": "minimize"}, "sizes": [8], "budget": 12}


def test_rounded_rows_are_matched_and_keep_the_inputs_that_were_run():
    study = Study(PLAIN)
    batch = study.ask(8).round({"a": 0, "b": 1}).assign(y=np.arange(8.0))
    study.tell(batch[::-1])
    pd.testing.assert_frame_equal(study.runs, batch)


def test_runs_can_be_added_and_withdrawn():
    study = Study(PLAIN)
    batch = study.ask(2)
    with pytest.warns(DataWarning, match="Row 0 .* entered as an extra one"):
        study.tell(pd.DataFrame({"a": [200], "b": [5], "y": [1]}))
    with pytest.raises(DataError, match="none was withdrawn"):
        study.withdraw(pd.concat([batch, study.runs]))
    study.withdraw(batch[:1])
    assert (study.spent, study.runs["a"].tolist(), study.pending["a"].tolist()) == (1, [200], [batch["a"][1]])


def test_a_table_is_entered_whole_or_not_at_all(tmp_path):
    full_disk = mock.patch("mfgp_embed.study.journal.write_atomically", side_effect=OSError)
    for keys, trouble in ({"out": tmp_path}, full_disk), ({}, warnings.catch_warnings(action="error")):
        study = Study(PLAIN | keys)
        batch = study.ask(8)
        done = batch.round(3).assign(y=[1, 2, 3, 4, 5, 1e30, 6, 7])
        with trouble, pytest.raises(OSError if keys else DataWarning):
            study.tell(done)
        pd.testing.assert_frame_equal(study.pending, batch)
        study.tell(done)
        assert (study.spent, study.runs["y"].count()) == (8, 7)


def test_a_value_is_judged_against_the_whole_table():
    study = Study(PLAIN)
    with warnings.catch_warnings(action="error"):
        study.tell(study.ask(8).assign(y=[1, 2, 3, 4, 999, 700, 300, 100]))


def test_a_run_keeps_the_outputs_that_it_has(quick):
    study = Study(PLAIN | {"constraints": {"g": [None, 0]}, "model": quick})
    batch = study.ask(8).eval("g = b - 0.55")
    study.tell(batch.assign(y=batch["a"].where(batch["g"] <= 0)))
    assert study.runs["g"].tolist() == batch["g"].tolist()
    assert study.model.fit_.data.y.isfinite().sum(0).tolist() == [(batch["g"] <= 0).sum(), 8]


@pytest.mark.parametrize(
    ("value", "declared", "kept", "message"),
    [
        (1e30, None, False, "taken for a failure"),
        (-9999, None, False, "taken for a failure"),
        (3.4028235e38, None, False, "taken for a failure"),
        (54321, None, True, "give it as 'failed_value'"),
        (1e30, [], True, "give it as 'failed_value'"),
        (0, 0, False, None),
        (float(np.float32(1e30)), [1e30], False, None),
        (np.finfo(float).max, [], False, None),
    ],
)
def test_a_value_that_stands_for_failure_is_noticed_at_once(value, declared, kept, message, recwarn):
    study = Study(PLAIN | {"failed_value": declared})
    study.tell(study.ask(8).assign(y=[1, 2, value, 4, 5, 6, 7, 8]))
    assert study.runs["y"].notna().tolist() == [True, True, kept, *[True] * 5]
    said = [str(each.message) for each in recwarn if each.category is DataWarning]
    assert [message in each for each in said] == [True] * bool(message)


def test_failed_value_may_change_and_an_edited_table_is_kept(bench):
    study = Study(bench.write())
    study.tell(study.ask(6).assign(y=[1, 2, 3, 4, 5, 6]))
    table = bench.out / "runs.csv"
    assert Study(bench.write(failed_value=3)).runs["y"].count() == pd.read_csv(table)["y"].count() == 5
    assert Study(bench.write()).runs["y"].count() == 6
    table.write_text(edited := table.read_text() + "0.5,fine,7\n")
    with pytest.warns(DataWarning, match="was edited"):
        Study(bench.file)
    Study(bench.file)
    assert [path.read_text() for path in bench.out.glob("runs.edited*")] == [edited]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"inputs": {"a": [0, 1], "y_mean": [0, 1]}}, "name of a column of the recommendation"),
        ({"inputs": {"a": [0, 1]}, "model": {"log_inputs": "a"}}, "not positive"),
        ({"model": {"log_inputs": "c"}}, "'c', which is no input"),
        ({"model": {"dim": 3}}, "only 2 inputs"),
        ({"model": {"base_kernel": ["rbf", "rq"]}}, "lists 2 kernels"),
        ({"model": {"device": "abacus"}}, "abacus"),
        ({"model": {"method": "paper"}, "se": {"y": "y_se"}}, "cannot be used with standard errors"),
        ({"levels": {"low": 1, "high": 5}, "sizes": [8, 0]}, "costs 13, but the budget is 12"),
    ],
)
def test_what_a_fit_would_refuse_is_refused_before_any_run(keys, message):
    with pytest.raises(SettingsError, match=message):
        Study(PLAIN | keys)


def test_a_conditional_input_is_blank_where_it_does_not_exist(quick):
    inputs = {"a": [0, 1], "kind": {"choices": ["plain", "ribbed"]}, "rib": [0, 2]}
    study = Study(
        PLAIN
        | {"inputs": inputs, "conditions": {"rib": {"kind": "ribbed"}}, "sizes": [10], "budget": 20, "model": quick}
    )
    batch = study.ask(10)
    study.tell(batch.assign(y=batch["a"] + (batch["rib"] - 1.5).fillna(0)))
    assert study.recommend().loc[0, ["a", "kind", "rib"]].tolist() == [
        pytest.approx(0, abs=0.1),
        "ribbed",
        pytest.approx(0, abs=0.2),
    ]
    held = suggest(study.model, 2, "minimize", bounds={"kind": "plain"}, pending=batch)
    for table in (batch, study.ask(3), study.ask(1), held):
        assert table["rib"].isna().tolist() == (table["kind"] == "plain").tolist()
    np.testing.assert_allclose(study.model.predict(study.runs)[:, 0], study.runs["y"], atol=0.1)


def history(objectives, **values):
    record = pd.DataFrame({"level": [0, 1, 1, 1, 1], "cost": [1, 3, 5, 7, 9]})
    values = pd.DataFrame(values).assign(c=[0, 0, 5, 0, 0])
    return History(values, record, read_goal(objectives, None, {"c": (None, 1)}, list(values), {}), [], [0, 1], None)


def test_only_feasible_top_level_runs_count_as_progress():
    assert history({"a": "target=2"}, a=[2, 4, 2, 1, 5]).progress("a").to_dict() == {3: 4, 7: 1, 9: 1}
    runs = history({"a": "maximize", "b": "minimize"}, a=[9, 0, 9, 1, 0], b=[-9, 0, -9, 1, 1])
    assert runs.best().index.tolist() == [3, 1]


def test_a_study_fits_its_labels_and_logarithms(quick):
    """The labels are not in the model's order, and the earlier runs lack one."""
    effects = {"wood": 0, "steel": 1, "alloy": 2}
    runs = pd.DataFrame({"size": np.geomspace(1, 100, 8), "metal": ["wood", "steel"] * 4})
    runs["y"] = np.log(runs["size"]) + runs["metal"].map(effects)
    inputs = {"size": {"log": [1, 100]}, "metal": {"choices": list(effects)}}
    study = Study({"inputs": inputs, "objectives": {"y": "learn"}, "budget": 2, "runs": runs, "model": quick})
    assert (study.model.categories_, study.model.log_inputs) == ({"metal": ["steel", "wood"]}, ["size"])
    assert study.ask()["metal"].tolist() == ["alloy"]


@pytest.mark.parametrize(
    ("settings", "least", "logged"),
    [
        ({}, 1, ["a"]),
        ({}, 0, []),
        ({"log_inputs": ["b"]}, 1, ["b"]),
        ({"log_inputs": []}, 1, []),
        ({"input_transform": "none"}, 1, []),
        ({"subspace_guess": [[1], [0]]}, 1, []),
    ],
)
def test_log_inputs_give_way_to_the_models_settings_and_to_runs_that_are_not_positive(settings, least, logged):
    inputs = {"a": {"log": [1, 9]}, "b": [1, 9]}
    study = Specification({"inputs": inputs, "objectives": {"y": "learn"}, "model": settings})
    runs = [Run([a, a + 1.0], 0, "earlier", values={"y": a}) for a in (least, 2.0, 3.0)]
    assert _arguments(study, runs)[0].log_inputs == logged
