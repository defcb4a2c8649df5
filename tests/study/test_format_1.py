"""A study's folder from release 0.2.0 opens whole and resumes."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.study import Study, optimize
from mfgp_embed.tables import format_yaml, read_yaml
from tests.study.make_format_1 import simulate

STORED = Path(__file__).parent / "format_1"
RUNS = pd.read_csv(STORED / "study/runs.csv")

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")


@pytest.fixture
def file(tmp_path):
    return shutil.copytree(STORED, tmp_path / "copy") / "study.yaml"


def test_its_runs_and_its_fit_are_all_there(file, monkeypatch):
    monkeypatch.setattr(MultiFidelityGP, "fit", None)
    study = Study(file)
    pd.testing.assert_frame_equal(study.runs, RUNS, check_dtype=False)
    assert (study.spent, study.pending["fidelity"].tolist()) == (14, ["fine"])
    assert study.model.predict(RUNS[-1:])[0] == pytest.approx([0.906729, 466.667], rel=0.05)
    assert sorted(path.name for path in (file.parent / "study").glob("*.csv")) == ["runs.csv"]


@pytest.mark.slow
def test_it_goes_on_and_repeats_no_run(file, no_page):
    file.write_text(format_yaml(read_yaml(file) | {"budget": 18}))
    calls, lines = [], []
    study = optimize(file, lambda run: calls.append(run) or simulate(run), progress=lines.append)
    assert "Fitting 13 runs, starting from the last fit." in lines
    assert (study.spent, len(study.runs)) == (18, len(RUNS) + 1 + len(calls))
    pd.testing.assert_frame_equal(study.runs[: len(RUNS)], RUNS, check_dtype=False)
    assert study.runs["efficiency"].isna()[len(RUNS)]
