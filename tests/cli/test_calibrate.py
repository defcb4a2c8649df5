"""`calibrate` writes a folder, which `predict` and `suggest` read."""

import numpy as np
import pandas as pd
import pytest

from mfgp_embed.calibration import Calibration
from tests.calibration.cases import model

TESTS = """Rig 2, March

part;LOAD;side;Lift;err;freq
a;1;0,7;0,66;0,01;2,0
b;2;0,7;-999;;2,41
c;3;0,7;1,94;0,02;2,79
"""
PRIORS = "K: {distribution: lognorm, mean: 2, sd: 0.2}\nm: [1.1, 1.9]\ncorrelations: [[k, m, 0.3]]\n"


@pytest.fixture(scope="module")
def rig(tmp_path_factory, cli):
    folder = tmp_path_factory.mktemp("rig")
    model().save(folder)
    (folder / "tests.csv").write_text(TESTS)
    (folder / "priors.yaml").write_text(PRIORS)
    words = ["calibrate", folder, folder / "tests.csv", "--unknown=slope", "--priors", folder / "priors.yaml"]
    words += ["--se=lift=err", "--se=freq=1%", "--failed-value=-999"]
    done = cli(*words, "--out", folder / "calibrated")
    assert done.status == 0, done.err
    return folder, words, done


def test_the_folder_has_the_results(rig):
    folder, result = rig[0] / "calibrated", Calibration.load(rig[0] / "calibrated")
    parameters = pd.read_csv(folder / "parameters.csv", index_col="input")
    pd.testing.assert_frame_equal(parameters, result.parameters)
    assert parameters.loc["slope", "estimate"] == pytest.approx(0.65, abs=0.03)
    assert list(pd.read_csv(folder / "samples.csv")) == ["slope", "k", "m"]
    assert pd.read_csv(folder / "comparison.csv")["test"].tolist() == [4, 6, 4, 5, 6]
    page = (folder / "report.html").read_text()
    assert page.count("<img") == 4
    assert all(
        each.headline in page and str(each) in rig[2].out for each in result.findings if "'" not in each.headline
    )


@pytest.mark.parametrize("discrepancy", [True, False])
def test_predict_gives_reality(cli, rig, tmp_path, save, discrepancy):
    flags = ["--out", tmp_path / "out.csv", *["--no-discrepancy"] * (not discrepancy)]
    assert cli("predict", rig[0] / "calibrated", save("side,load\n0.7,2.5\n"), *flags).status == 0
    expected = Calibration.load(rig[0] / "calibrated").predict_interval([[2.5, 0.7]], discrepancy=discrepancy)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv").filter(like="_upper"), expected.upper)


def test_suggest_gives_runs_at_the_tests(cli, rig, tmp_path):
    assert (
        "narrow the unknowns" in cli("suggest", rig[0] / "calibrated", "--count=2", "--out", tmp_path / "runs.csv").out
    )
    runs = pd.read_csv(tmp_path / "runs.csv")
    assert runs["load"].isin([1, 2, 3]).tolist() == [True, True]
    assert runs["lift"].isna().all()


def test_flags_of_a_fit_are_refused(refused, rig, tmp_path):
    words = ["predict", rig[0] / "calibrated", rig[0] / "tests.csv", "--out", tmp_path / "out.csv"]
    assert "--level cannot be used with a calibration" in refused(*words, "--level=0")


@pytest.mark.parametrize("name", ["samples.csv", "report.html", "parameters.csv"])
def test_no_file_of_the_user_is_replaced(refused, rig, tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert f"holds {name}" in refused(*rig[1], "--out", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_an_unknown_is_needed(refused, rig, tmp_path):
    assert "--unknown NAME" in refused(*rig[1][:3], "--out", tmp_path / "new")
    assert not (tmp_path / "new").exists()
