"""`validate`, `sensitivity`, `propagate` and `report`, on a saved fit."""

import json

import numpy as np
import pandas as pd
import pytest

from mfgp_embed import MultiFidelityGP, analysis, report
from mfgp_embed.tables import read_table, read_yaml

pytestmark = pytest.mark.slow

INPUTS = "span: {distribution: norm, scale: 0.5}\n-twist: {distribution: uniform, lower: -1, upper: 1}\nmach: 0.1\n"


def page(folder):
    return (folder / "report.html").read_text(encoding="utf-8")


@pytest.fixture
def inputs(tmp_path):
    (tmp_path / "inputs.yaml").write_text(INPUTS)
    return tmp_path / "inputs.yaml"


def test_fit_reports_on_its_test_runs_and_report_writes_the_same_page(cli, folder):
    first = page(folder)
    assert "On 8 held-out runs" in first
    saved = json.loads((folder / "validation_test.json").read_text())["scores"][0]
    summary = json.loads((folder / "summary.json").read_text())["outputs"]["drag"]["test"]
    assert {key: saved[key] for key in summary} == pytest.approx(summary)
    (folder / "report.html").unlink()
    assert cli("report", folder).status == 0
    assert page(folder) == first


def test_a_failure_to_draw_loses_no_fit_and_leaves_no_stale_page(cli, fit_drag, folder, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("no fonts")

    monkeypatch.setattr(report, "write_report", fail)
    done = cli(*fit_drag, "--out", folder)
    assert done.status == 0
    assert "report.html was not written (no fonts)" in done.err
    assert MultiFidelityGP.load(folder).output_names_ == ["drag"]
    assert not (folder / "report.html").exists()


def test_validate_reaches_the_report_of_its_own_fit_only(cli, fit_drag, folder, data):
    earlier = (folder / "validation_test.json").read_bytes()
    assert cli(*fit_drag, "--start=random", "--out", folder).status == 0
    assert "each left out in turn without a refit" in page(folder)

    (folder / "validation_test.json").write_bytes(earlier)
    (folder / "validation_cross.json").write_text('{"predictions": 3}')
    done = cli("report", folder)
    assert "validation_test.json belongs to another fit" in done.err
    assert "validation_cross.json is damaged" in done.err
    assert "each left out in turn without a refit" in page(folder)

    done = cli("validate", folder, "--folds=2", "--no-expensive-only")
    assert (done.status, done.err.count("Fitting fold")) == (0, 2)
    assert "6 runs in 2-fold cross-validation" in page(folder)
    assert "the directions that the cheap runs taught" in page(folder)

    assert "expensive only" in cli("validate", folder, "--test", data / "test.csv").out
    assert all(words in page(folder) for words in ("On 8 held-out runs", "2-fold", "with them and"))
    assert "(estimated)" not in page(folder)


def test_sensitivity_writes_what_python_gives(cli, fitted, inputs, tmp_path):
    done = cli("sensitivity", fitted[0], "--inputs", inputs, "--samples=16", "--seed=3", "--out", tmp_path / "tables")
    assert done.status == 0, done.err
    model = MultiFidelityGP.load(fitted[0])
    expected = vars(analysis.directions(model))
    expected |= {"sobol": analysis.sobol_indices(model, read_yaml(inputs), samples=16, random_state=3)}
    for name, frame in expected.items():
        table = read_table(tmp_path / "tables" / f"{name}.csv", ["output"])
        np.testing.assert_allclose(table.numbers(list(frame)), frame)
    assert "Sobol" in done.out
    assert "\nSobol" not in cli("sensitivity", fitted[0], "--no-sobol").out


def test_sensitivity_replaces_no_file_of_the_user(refused, fitted, tmp_path):
    (tmp_path / "shares.csv").write_text("mine")
    assert "holds shares.csv" in refused("sensitivity", fitted[0], "--out", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_sensitivity_takes_groups_and_correlations(cli, fitted, inputs, tmp_path):
    inputs.write_text(INPUTS + "correlations: [[span, -twist, 0.5]]\n")
    done = cli("sensitivity", fitted[0], "--inputs", inputs, "--samples=16", "--out", tmp_path / "tables")
    assert "Rank correlations of -twist and span: 0.5." in done.out
    effects = pd.read_csv(tmp_path / "tables" / "shapley.csv").groupby("output")["shapley"].sum()
    np.testing.assert_allclose(effects, 1, atol=0.1)
    done = cli("sensitivity", fitted[0], "--inputs", inputs, "--samples=16", "--group", "wing=span, *twist")
    assert done.out.split("Sobol' indices")[1].count("wing") == 2


def test_propagate_takes_a_file_of_samples_among_distributions(cli, fitted, inputs):
    inputs.with_name("draws.csv").write_text("mach\n0.1\n0.3\n")
    inputs.write_text(INPUTS.replace("mach: 0.1", "samples: draws.csv"))
    assert "mach    2 samples     0.2" in cli("propagate", fitted[0], inputs, "--samples=64").out


def test_propagate_takes_distributions_or_samples(cli, fitted, inputs, data, tmp_path):
    model, out = MultiFidelityGP.load(fitted[0]), tmp_path / "scatter.csv"
    flags = ["--below", "L/D=-0.1", "--quantiles=0.1,0.9", "--level=0", "--out", out]
    options = {"below": {"L/D": -0.1}, "quantiles": [0.1, 0.9], "level": 0}
    for words, given, above in [
        ([inputs, "--samples=64"], read_yaml(inputs), None),
        ([data / "test.csv", "--above=drag=100"], pd.read_csv(data / "test.csv"), {"drag": 100}),
    ]:
        done = cli("propagate", fitted[0], *words, *flags)
        assert "P(below -0.1)" in done.out
        assert ("-twist  uniform       0     0.5774  -1     1" in done.out) == (words[0] == inputs)
        expected = analysis.propagate(model, given, samples=64, above=above, **options)
        pd.testing.assert_frame_equal(pd.read_csv(out, index_col=[0, 1]), expected)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("propagate {inputs} --above=3", "name one: --above drag=3"),
        ("propagate {inputs} --above=darg=3", "Did you mean 'drag'"),
        ("propagate {inputs} --below=drag=low", "must be a finite number, not ['low']"),
        ("propagate {inputs} --weights=w", "Weights go with a table"),
        ("propagate {test} --weights=w", "has no column 'w'"),
        ("sensitivity --group=z*", "No input matches 'z*'"),
        ("propagate {test} --samples=5", "Every row"),
        ("sensitivity --no-sobol --samples=16", "cannot go with --no-sobol"),
        ("validate --folds=2 --test={test}", "not both"),
        ("validate --folds=7", "Use 6 folds or fewer"),
        ("report --out={test}.txt", "end its name with .html"),
    ],
)
def test_bad_flags_are_explained(refused, folder, inputs, data, words, message):
    command, *flags = (word.format(inputs=inputs, test=data / "test.csv") for word in words.split())
    assert message in refused(command, folder, *flags)
