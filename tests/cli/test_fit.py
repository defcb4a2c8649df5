"""What `fit` and `run` leave in their folder, and what they leave alone."""

import errno
import json
import re

import numpy as np
import pandas as pd
import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.cli import saving
from mfgp_embed.cli.config import FitSettings
from mfgp_embed.cli.folder import read_settings
from mfgp_embed.cli.writing import format_json
from mfgp_embed.tables import read_table, read_yaml

pytestmark = pytest.mark.usefixtures("no_report")  # The shared fit has written its own by then.

FILES = {"model.safetensors", "settings.yaml", "summary.json", "subspace_drag.csv", "subspace_L%2FD.csv"}


def summary(folder):
    return json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)["outputs"]


def test_the_folder_holds_the_results_and_nothing_unfinished(folder, contents):
    assert set(contents(folder)) == FILES | {"report.html", "validation_test.json"}
    outputs, model = summary(folder), MultiFidelityGP.load(folder)
    assert [entry["failed_runs"] for entry in outputs.values()] == [0, 1]
    assert {"dim", "rho", "max_rhat", "min_ess", "median_rhat", "median_ess"} <= set(outputs["L/D"])
    assert (model.input_names_, model.levels_) == (["span", "-twist", "mach"], ["low", "high"])
    subspace = read_table(folder / "subspace_L%2FD.csv")
    assert subspace.text("input") == model.input_names_
    np.testing.assert_array_equal(subspace.numbers(["direction_1"]), model.subspace_[1])


def test_the_printed_summary(fitted):
    folder, done = fitted
    assert "14 at level 'low', 6 at level 'high'" in done.out
    assert "median R-hat" in done.out
    for name, entry in summary(folder).items():
        own = done.out.partition(f"\n{name}:\n")[2].partition("\n\n")[0]
        assert f"Predictions: {'Settled' if entry['predictions_settled'] else 'Not settled'}." in own
        assert not entry["parameters_converged"]  # eight draws cannot be worth a hundred
        assert "Parameters: Not converged." in own
        assert f"Link: {entry['link'].capitalize()}." in own
        assert all(words in own for words in ["Scales: ", *entry["scales"]])
    assert "Levels, from the cheapest to the top: 'low', 'high'." in done.out
    assert all(line.startswith("Warning: ") for line in done.err.splitlines())


def test_the_test_scores_are_those_of_predict_with_noise(cli, fitted, data, tmp_path):
    folder, done = fitted
    cli("predict", folder, data / "test.csv", "--out", tmp_path / "out.csv", "--noise")
    frame = pd.read_csv(tmp_path / "out.csv")
    for name, entry in summary(folder).items():
        error = np.sqrt(np.mean((frame[f"{name}_mean"] - frame[name]) ** 2)) / frame[name].std(ddof=0)
        coverage = frame[name].between(frame[f"{name}_lower"], frame[f"{name}_upper"]).mean()
        assert (entry["test"]["error"], entry["test"]["coverage"]) == pytest.approx((error, coverage))
        assert f"Test of {name} on 8 runs: error {error:.3g}" in done.out
    assert summary(folder)["drag"]["test"]["error"] < 0.5  # Their mean scores 1, and the cheap level 0.5 or more.


def test_json_has_null_for_what_is_not_finite():
    assert json.loads(format_json({"a": np.array([np.nan, 1]), "b": np.inf})) == {"a": [None, 1], "b": None}


def test_the_saved_settings_repeat_the_fit(cli, fit_drag, data, tmp_path):
    folder = tmp_path / "model"
    assert cli(*fit_drag, "--test", data / "test.csv", "--out", folder).status == 0
    assert set(read_yaml(folder / "settings.yaml")) == set(FitSettings.model_fields) - {"study"}
    assert read_settings(folder).runs == [(data / "runs.csv").resolve()]
    before = summary(folder)
    (folder / "summary.json").unlink()
    assert cli("run", folder / "settings.yaml").status == 0
    for name, entry in summary(folder).items():
        assert (entry["rho"], entry["test"]) == (before[name]["rho"], before[name]["test"])


def test_a_new_fit_removes_only_the_earlier_fits_files(cli, fit_drag, folder, contents):
    (folder / "subspace_mine.csv").write_text("mine")
    assert cli(*fit_drag, "--out", folder).status == 0
    assert set(contents(folder)) - {"report.html", "validation_test.json"} == FILES - {"subspace_L%2FD.csv"} | {
        "subspace_mine.csv"
    }


def test_one_file_per_level_and_a_warm_start(cli, token, data, folder, tmp_path):
    for level, rows in pd.read_csv(data / "runs.csv").groupby("fidelity"):
        rows.drop(columns="fidelity").to_csv(tmp_path / f"{level}.csv", index=False)
    words = ["fit", tmp_path / "low.csv", tmp_path / "high.csv", "--output=drag", "--output=L/D", *token]
    done = cli(*words, "--fidelity-order=euler,rans", "--warm-start", folder, "--out", folder)
    assert done.status == 0, done.err
    assert MultiFidelityGP.load(folder).levels_ == ["euler", "rans"]


def test_one_level_into_a_new_folder(cli, fit_drag, tmp_path):
    done = cli(*fit_drag, "--ignore=fidelity", "--out", tmp_path / "new" / "model")
    assert done.status == 0, done.err
    assert "rho" not in done.out.split()
    assert summary(tmp_path / "new" / "model")["drag"]["rho"] == []


def test_a_point_estimate_is_printed_without_diagnostics(cli, fit_drag, tmp_path):
    done = cli(
        *fit_drag, "--method=map", "--no-embedding", "--dim=auto", "--rho=1.5", "--no-residual", "--out", tmp_path
    )
    assert "output  dim  rho\ndrag    3    1.5\n" in done.out
    assert not re.search("R-hat|settled|converged", done.out)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--output=lift", "no column 'lift'"),
        ("--dim=4", "dim"),
        ("--device=abacus", "abacus"),
        ("--test=absent.csv", "absent.csv"),
        ("--warm-start=absent", "absent does not exist"),
        ("--fidelity-order=low,top", "unknown level 'high'"),
    ],
)
def test_bad_input_changes_nothing(refused, fit_drag, folder, tmp_path, contents, flag, message):
    before = contents(tmp_path)
    assert message in refused(*fit_drag, flag, "--out", folder)
    assert message in refused(*fit_drag, flag, "--out", tmp_path / "new" / "model")
    assert contents(tmp_path) == before


def test_an_unwritable_folder_is_found_before_sampling(refused, fit_drag, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(MultiFidelityGP, "fit", lambda *_, **__: pytest.fail("sampling began"))
    (tmp_path / "file").touch()
    assert "it is a file" in refused(*fit_drag, "--out", tmp_path / "file")
    assert "Cannot write to the folder" in refused(*fit_drag, "--out", tmp_path / "file" / "model")
    monkeypatch.setattr("os.fsync", refuse)
    assert "Read-only file system" in refused(*fit_drag, "--out", tmp_path)


def test_a_full_disk_leaves_the_earlier_fit_whole_and_the_new_one_resumable(
    cli, refused, fit_drag, folder, contents, monkeypatch
):
    def fill_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents(folder)
    with monkeypatch.context() as patch:
        patch.setattr(saving, "write_csv", fill_disk)
        line = refused(*fit_drag, "--out", folder)
    assert "No space left on device. Run the same command with --resume" in line
    after = contents(folder)
    assert after.pop("checkpoint.safetensors")
    assert after == before
    assert "checkpoint" in refused(*fit_drag, "--out", folder, "--resume", "--seed=1")
    assert cli(*fit_drag, "--out", folder, "--resume").status == 0
    assert list(summary(folder)) == ["drag"]


def test_a_failure_code_draws_one_warning_until_a_config_declares_it(cli, token, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs = pd.read_csv(data / "runs.csv").drop(columns="L/D")
    runs.loc[[3, 16], "drag"] = -9999
    runs.to_csv("runs.csv", index=False)
    done = cli("fit", "runs.csv", "--output=drag", "--out=spoilt", *token)
    [warning] = [line for line in done.err.splitlines() if "-9999" in line]
    assert "runs.csv, row 5, 18" in warning

    (tmp_path / "configs").mkdir()
    config = "runs: ../runs.csv\ntest: ../runs.csv\noutput: drag\nout: ../results/x\nfailed_value: -9999\n"
    (tmp_path / "configs/fit.yaml").write_text(config)
    done = cli("run", "configs/fit.yaml", *token)
    entry = summary(tmp_path / "results/x")["drag"]
    assert (entry["failed_runs"], entry["test"]["runs"]) == (2, 5)
    assert entry["test"]["rmse"] < 1
    assert ".." not in done.out + done.err
