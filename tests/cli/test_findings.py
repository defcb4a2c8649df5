"""What the commands say of suspect runs, logarithms and outputs that do not vary."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.surrogate.output import FittedOutput
from tests.surrogate.cases import table

pytestmark = pytest.mark.usefixtures("no_plots")


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write a file for each level, of which the first begins with a failed run."""
    monkeypatch.chdir(tmp_path)

    def files(change):
        x, y, levels = table((30, 20))
        runs = pd.DataFrame(x + 5, columns=["Span", "chord", "twist"]).assign(drag=y + 2)
        runs.loc[0, "drag"] = np.nan
        change(runs)
        for level, name in enumerate(["low.csv", "high.csv"]):
            runs[levels == level].to_csv(name, index=False)
        return ["fit", "low.csv", "high.csv", "--output=drag", "--out=fit"]

    return files


def test_suspect_runs_are_named_by_file_and_row(cli, quick, write, tmp_path, monkeypatch):
    """The chain is too short to find them, so it is told which they are."""

    def spoil(runs):
        runs.loc[[10, 38], "drag"] = [7.0, -1.0]

    monkeypatch.setattr(FittedOutput, "suspects", property(lambda own: (own.runs.y == 7) | (own.runs.y == -1)))
    done = cli(*write(spoil), *quick, "--warmup=0", "--draws=2")
    where, page = "low.csv, row 12; high.csv, row 10", tmp_path / "fit/report.html"
    assert f"Suspect runs: 2 outliers. Far from what the others predict: {where}." in done.out
    assert "counting from 0" not in done.out + done.err
    assert json.loads((tmp_path / "fit/summary.json").read_text())["outputs"]["drag"]["suspect_runs"] == [
        {"file": "low.csv", "row": 12},
        {"file": "high.csv", "row": 10},
    ]
    assert where in page.read_text("utf-8")
    (tmp_path / "fit/summary.json").unlink()
    assert cli("report", "fit").status == 0
    assert "row 9, 37 of the runs, counting from 0" in page.read_text("utf-8")


@pytest.mark.parametrize(("flag", "column"), [("--output-transform=log", "drag"), ("--log-inputs=span", "Span")])
def test_a_value_that_has_no_logarithm_is_named_by_file_and_row(refused, write, tmp_path, flag, column):
    def spoil(runs):
        runs.loc[33, column] = -0.5

    assert re.search(f"of {column!r}, but .*high.csv, row 5 has -0.5, which is not", refused(*write(spoil), flag))
    assert not (tmp_path / "fit").exists()


def test_log_inputs_are_found_however_they_are_typed(cli, refused, token, write):
    words = [*write(lambda runs: None), *token, "--no-embedding", "--vectorize=true"]
    assert "Did you mean 'chord'" in refused(*words, "--log-inputs=cord")
    assert cli(*words, "--log-inputs=SPAN").status == 0
    model = MultiFidelityGP.load("fit")
    assert (model.log_inputs, model.vectorize) == (["Span"], True)
    assert model.summary()["outputs"]["drag"]["input_powers"]["Span"] == 0


def test_the_help_shows_the_words_that_vectorize_takes(cli):
    assert "--vectorize true|false|auto" in cli("fit", "--help").out


def test_no_input_is_ranked_for_an_output_that_does_not_vary(cli, quick, write, tmp_path):
    def flatten(runs):
        runs["drag"] = 0.25

    assert "It does not vary" in cli(*write(flatten), *quick, "--warmup=0", "--draws=2").out
    done = cli("sensitivity", "fit", "--out=tables")
    assert "'drag' does not vary, so its inputs are not ranked" in done.err
    assert "chord" not in done.out
    for name in ("activity", "sobol"):
        assert pd.read_csv(tmp_path / f"tables/{name}.csv", index_col=[0, 1]).isna().all(axis=None)
