"""No command destroys or exposes a user's file."""

import json
import os
import shutil
import warnings

import pytest

from mfgp_embed.cli.messages import plain_warnings
from mfgp_embed.errors import SettingsError
from mfgp_embed.files import protecting, write_atomically


@pytest.mark.parametrize("command", ["predict", "propagate", "export", "suggest"])
@pytest.mark.parametrize(
    "target", ["runs.csv", "test.csv", "link", "settings.yaml", "summary.json", "subspace_drag.csv", "report.html"]
)
def test_out_is_neither_a_table_nor_a_file_of_the_fit(refused, folder, data, tmp_path, command, target):
    (tmp_path / "link").symlink_to(data / "runs.csv")
    path = next(place / target for place in (data, tmp_path, folder) if (place / target).exists())
    new = [shutil.copy(data / "test.csv", tmp_path / "new.csv")] * command.startswith("p")
    before = path.read_bytes()
    assert "would be lost" in refused(command, folder, *new, "--out", path)
    assert path.read_bytes() == before


def test_out_is_neither_what_the_command_reads_nor_another_fit(refused, folder, fitted, data, tmp_path):
    new = shutil.copy(data / "test.csv", tmp_path / "new.csv")
    assert "a file that this command reads" in refused("predict", folder, new, "--out", new)
    assert "a file of the fit" in refused("export", fitted[0], "--out", folder / "model.safetensors")


def test_a_protected_file_is_safe_from_any_writer(tmp_path):
    (path := tmp_path / "activity.csv").write_text("runs")
    with protecting({path: "a table"}), pytest.raises(SettingsError, match="it is a table"):
        write_atomically(path, "results")


@pytest.mark.parametrize(
    "name", ["settings.yaml", "summary.json", "report.html", "model.safetensors", "subspace_drag.csv"]
)
def test_a_fit_does_not_replace_files_that_no_fit_wrote(refused, fit_drag, tmp_path, contents, name):
    (tmp_path / name).write_text("mine")
    assert f"holds {name}, which no fit wrote" in refused(*fit_drag, "--out", tmp_path)
    assert contents(tmp_path) == {name: b"mine"}


@pytest.mark.usefixtures("no_plots")
def test_a_replaced_file_keeps_its_mode(cli, fit_drag, data, folder):
    names = ["model.safetensors", "report.html", "summary.json", "validation_test.json"]
    for name in names:
        (folder / name).chmod(0o600)
    assert cli(*fit_drag, "--test", data / "test.csv", "--out", folder).status == 0
    assert list(json.loads((folder / "summary.json").read_text())["outputs"]) == ["drag"]
    assert [(folder / name).stat().st_mode & 0o777 for name in names] == [0o600] * 4


def test_a_write_protected_model_is_refused_before_sampling(refused, fit_drag, folder, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, _: path != folder / "model.safetensors")  # Root may write anything.
    assert "model.safetensors: it is write-protected" in refused(*fit_drag, "--out", folder)


def test_what_libraries_deprecate_is_not_printed(capsys):
    with plain_warnings():
        warnings.simplefilter("always")
        for category in (DeprecationWarning, FutureWarning, UserWarning):
            warnings.warn(category.__name__, category, stacklevel=1)
    assert capsys.readouterr().err == "Warning: UserWarning\n"


@pytest.mark.parametrize("command", ["report", "validate"])
def test_a_user_s_own_page_beside_a_model_is_kept(cli, fitted, data, tmp_path, command):
    model = shutil.copy(fitted[0] / "model.safetensors", tmp_path / "saved.safetensors")
    (tmp_path / "report.html").write_text("mine")
    done = cli(command, model, *["--test", data / "test.csv", "--no-expensive-only"] * (command == "validate"))
    assert "holds report.html, which no report wrote" in done.err
    assert (tmp_path / "report.html").read_text() == "mine"
