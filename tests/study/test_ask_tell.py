"""A study whose runs the caller does, and its report."""

import numpy as np
import pandas as pd
import pytest
import torch

from mfgp_embed.errors import DataError
from mfgp_embed.next_runs.goal import read_goal
from mfgp_embed.report.study_plots import History
from mfgp_embed.study import Study, StudyError
from mfgp_embed.study.planner import _with_log_inputs
from mfgp_embed.study.specification import Specification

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
    assert page.count("<img") == 2


def test_pending_runs_outlive_the_process_and_a_refused_table_changes_nothing(bench):
    batch = Study(bench.write(budget=12)).ask(9)
    study = Study(bench.file)
    pd.testing.assert_frame_equal(study.pending, batch)
    with pytest.raises(StudyError, match="Tell the results of the first design"):
        study.ask()
    done = batch.assign(y=[1, 2, np.nan, 4, np.inf, np.nan]).round(7)
    with pytest.raises(DataError, match=r"Row 6 .* no pending run"):
        study.tell(pd.concat([done, done]))
    with pytest.raises(DataError, match="neither a number nor empty"):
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


def history(objectives, **values):
    record = pd.DataFrame({"level": [0, 1, 1, 1, 1], "cost": [1, 3, 5, 7, 9]})
    values = pd.DataFrame(values).assign(c=[0, 0, 5, 0, 0])
    return History(values[[]], values, record, read_goal(objectives, None, {"c": (None, 1)}, list(values)), [0, 1])


def test_only_feasible_top_level_runs_count_as_progress():
    cost, best = history({"a": "target=2"}, a=[2, 4, 2, 1, 5]).progress()
    assert (cost.tolist(), best.tolist()) == ([3, 7, 9], [4, 1, 1])
    runs = history({"a": "maximize", "b": "minimize"}, a=[9, 0, 9, 1, 0], b=[-9, 0, -9, 1, 1])
    assert runs.best().tolist() == [3, 1]
    assert runs.progress()[1] == pytest.approx([0.11 / 0.21, 1, 1])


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
    study = Specification({"inputs": {"a": {"log": [1, 9]}, "b": [1, 9]}, "model": settings})
    assert _with_log_inputs(study, torch.tensor([[least, 2.0]])).log_inputs == logged
