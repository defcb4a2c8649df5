"""One table with labels, an input that a level lacks, standard errors, gradients and a curve, through the commands."""

import json
import subprocess
import sys
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.cli.config import read_config
from mfgp_embed.tables import read_table, write_csv

pytestmark = pytest.mark.slow

FLAGS = ["--output=drag", "--curve=cp@*", "--se=drag=scatter", "--gradient=d_{output}_d_{input}", "--categorical=batch"]
INPUTS = ["span", "flap", "metal", "batch"]
POINTS = [f"Cp@{k / 10:g}" for k in range(11)]


def table(rng, count, top):
    span, flap = rng.random(count), rng.random(count)
    metal, batch = np.resize(["mild steel", "=alloy", "none"], count), np.resize([7, 9], count)
    drag = np.sin(2 * span) + 0.3 * (metal == "none") + top * 0.2 * flap
    curve = {name: np.cos(span + k / 5) * (1 + top / 5) for k, name in enumerate(POINTS) if top or k % 2 == 0}
    frame = pd.DataFrame({"span": span, "flap": flap, "metal": metal, "batch": batch, "drag": drag, **curve})
    return frame.assign(scatter=0.01, d_drag_d_span=2 * np.cos(2 * span)) if top else frame.drop(columns="flap")


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("kinds"), np.random.default_rng(0)
    for name, count, top in (("coarse", 15, 0), ("fine", 9, 1), ("test", 6, 1)):
        table(rng, count, top).to_csv(folder / f"{name}.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def words(tables):
    return [tables / "coarse.csv", tables / "fine.csv", *FLAGS]


@pytest.fixture(scope="module")
def fit(cli, quick, tables, words):
    """It is interrupted just before it is saved, and then resumed."""
    words = ["fit", *words, "--test", tables / "test.csv", "--out", tables / "model", *quick, "--warmup=1", "--draws=4"]
    with mock.patch("mfgp_embed.cli.summary.summarise", side_effect=KeyboardInterrupt):
        assert cli(*words).status == 130
    done = cli(*words, "--resume")
    assert (done.status, "checkpoint" in done.err) == (0, False), done.err
    return done


@pytest.fixture(scope="module")
def folder(fit, tables):
    return tables / "model"


def test_check_describes_each_kind(cli, words):
    found = json.loads(cli("check", *words, "--json").out)
    assert (found["inputs"], found["outputs"]) == (["span", "metal", "batch", "flap"], ["drag", "cp@*"])
    assert found["labels"] == {"metal": {"=alloy": 8, "mild steel": 8, "none": 8}, "batch": {"7": 13, "9": 11}}
    assert found["lacking_inputs"] == [{"level": 0, "inputs": ["flap"]}]
    assert found["standard_errors"]["drag"] == {"columns": ["scatter"], "count": 9} | dict.fromkeys(
        ["min", "max", "mean"], 0.01
    )
    assert (found["gradients"]["drag"]["inputs"], found["gradients"]["drag"]["runs_by_level"]) == (["span"], [0, 9])
    assert found["curves"] == {"cp@*": {"columns": POINTS, "points_by_level": [6, 11], "coordinate_range": [0, 1]}}
    out = cli("check", *words).out
    for fact in ("'none' (8)", "level 0 lacks it", "known in 9 runs", "by 1 of 4 inputs", "6, 11 points by level"):
        assert fact in out


def test_check_points_out_gradients_that_are_read_as_inputs(cli, tables):
    done = cli("check", tables / "fine.csv", "--output=drag", "--ignore=Cp@*", "--json")
    flag = "--gradient 'd_{output}_d_{input}'"
    assert json.loads(done.out)["doubtful_inputs"] == [
        {"name": "d_drag_d_span", "looks_like": "gradients", "flag": flag}
    ]
    assert flag in done.err


def test_the_results_name_a_curve_by_its_pattern(fit, folder, tables):
    outputs = json.loads((folder / "summary.json").read_text())["outputs"]
    assert list(outputs) == ["drag", "cp@*"]
    assert {path.name for path in folder.glob("subspace_*")} == {"subspace_drag.csv", "subspace_cp@%2A.csv"}
    test = pd.read_csv(tables / "test.csv")
    truth, mean = test[POINTS].to_numpy(), MultiFidelityGP.load(folder).predict(test[INPUTS])[:, 1:]
    assert outputs["cp@*"]["test"]["runs"] == 6
    assert outputs["cp@*"]["test"]["error"] == pytest.approx(
        np.sqrt(np.mean((mean - truth) ** 2) / truth.var(0).mean())
    )
    assert fit.err.count("lacks the input 'flap'") == 1
    for fact in ("for 11 columns", "Standard errors: Given for 9 of 24 runs", "Gradients: ", "Labels: metal"):
        assert fact in fit.out


def test_a_config_says_the_same_as_the_flags(folder, tmp_path):
    text = "runs: a.csv\nout: m\noutput: drag\ncurve: cp@*\ncategorical: batch\ngradient: d_{output}_d_{input}\n"
    keys = {"output", "curve", "categorical", "gradient", "se"}
    for se in ("{drag: scatter}", "drag=scatter", "[drag: scatter]"):
        (tmp_path / "own.yaml").write_text(f"{text}se: {se}\n")
        own, saved = (read_config(path) for path in (tmp_path / "own.yaml", folder / "settings.yaml"))
        assert own.model_dump(include=keys) == saved.model_dump(include=keys)


def test_predict_takes_labels_and_standard_errors(cli, refused, folder, tmp_path):
    new = pd.DataFrame({"span": 0.5, "flap": 0.5, "Metal": ["NONE ", "none", "nome"], "batch": 7.0})
    new.assign(scatter=[None, 3, None]).to_csv(tmp_path / "new.csv", index=False)
    words = ["predict", folder, tmp_path / "new.csv", "--out", tmp_path / "out.csv", "--noise"]
    assert "'none'" in cli(*words).err  # the nearest to the unknown label
    found = pd.read_csv(tmp_path / "out.csv")
    assert list(found)[5:] == [f"{y}_{part}" for y in ["drag", *POINTS] for part in ("mean", "sd", "lower", "upper")]
    expected = MultiFidelityGP.load(folder).predict_interval(new.rename(columns=str.lower)[:1], noise=True)
    np.testing.assert_allclose(found.iloc[0, 5:].to_numpy(float), np.stack(expected, -1).ravel(), rtol=1e-6)
    assert found["drag_sd"][1] > 2 > 1 > found["drag_sd"][0]

    new.assign(other=[1, -1, 1]).to_csv(tmp_path / "new.csv", index=False)
    assert "row 3, column 'other': the standard error -1 is negative" in refused(*words, "--se=drag=other")
    assert "no column 'scatter'" in refused(*words, "--se=drag=scatter")
    assert "needs --noise" in refused(*words[:-1], "--se=drag=other")


def test_predict_needs_only_the_inputs_of_its_level(cli, refused, folder, tables, tmp_path):
    words = ["predict", folder, tables / "coarse.csv", "--out", tmp_path / "out.csv"]
    assert "no column 'flap'" in refused(*words)
    assert cli(*words, "--level=0").status == 0
    found = pd.read_csv(tmp_path / "out.csv")
    assert np.corrcoef(found["drag"], found["drag_mean"])[0, 1] > 0.9


@pytest.mark.usefixtures("no_plots")
def test_validate_scores_as_the_fit_did(cli, fit, folder, tables):
    assert "was not written" not in fit.err
    done = cli("validate", folder, "--test", tables / "test.csv", "--no-expensive-only")
    assert (done.status, done.err) == (0, "")
    outputs = json.loads((folder / "summary.json").read_text())["outputs"]
    scores = json.loads((folder / "validation_test.json").read_text())["scores"]
    errors = {row["output"]: row["error"] for row in scores if row["fit"] == "surrogate"}
    assert errors == pytest.approx({name: entry["test"]["error"] for name, entry in outputs.items()})


def test_sensitivity_keeps_the_points_of_a_curve_apart(cli, folder, tmp_path):
    done = cli("sensitivity", folder, "--samples=16", "--out", tmp_path)
    assert done.status == 0, done.err
    assert "Cp@0.1" not in done.out
    whole, along = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("sobol", "sobol_along"))
    assert (set(whole["output"]), set(whole["input"]), set(along["output"])) == ({"drag", "cp@*"}, {*INPUTS}, {*POINTS})


def test_propagate_reads_labels_and_prints_some_points(cli, folder, tables, tmp_path):
    flags = ["--level=0", "--above=cp@*=0.9", "--out", tmp_path / "out.csv"]
    done = cli("propagate", folder, tables / "coarse.csv", *flags)
    assert done.status == 0, done.err
    printed = {line.split()[0] for line in done.out.splitlines() if line}
    assert (len(printed & {*POINTS}), "P(above 0.9)" in done.out) == (9, True)
    assert set(pd.read_csv(tmp_path / "out.csv")["output"]) == {"drag", "cp@*", *POINTS}


def test_suggested_runs_have_the_columns_of_the_tables(cli, folder, tables, tmp_path):
    flags = ["--bounds=metal=none", "--bounds=batch=9", "--level=0", "--pending", tables / "test.csv"]
    done = cli("suggest", folder, *flags, "--out", tmp_path / "next.csv")
    assert done.status == 0, done.err
    found = pd.read_csv(tmp_path / "next.csv")
    assert list(found) == [*pd.read_csv(tables / "fine.csv"), "fidelity"]
    assert found.dropna(axis=1).drop(columns="span").to_dict("records") == [
        {"metal": "none", "batch": 9, "fidelity": 0}
    ]


def test_a_warm_start(cli, token, folder, words, tmp_path):
    done = cli("fit", *words, "--warm-start", folder, "--out", tmp_path, *token)
    assert done.status == 0, done.err
    assert MultiFidelityGP.load(tmp_path).curves_ == {"cp@*": POINTS}


def test_a_setting_that_cannot_work_is_refused_without_torch(words, tmp_path):
    arguments = ["fit", *map(str, words), "--link=nonlinear", "--out", str(tmp_path / "model")]
    code = f"import sys; from mfgp_embed.cli import main; print(main({arguments}), 'torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.split() == ["2", "False"]
    assert "link='nonlinear' cannot be used with a curve" in done.stderr


def test_the_small_table_of_a_study_with_labels_is_read(cli, tmp_path):
    metals = ["=1+1", "316L", "cast iron", "Na", "none", "steel"]
    study = {"inputs": {"span": [1, 2], "metal": {"choices": metals}}, "levels": {"coarse": 1, "fine": 5}}
    (tmp_path / "study.yaml").write_text(json.dumps(study | {"objectives": {"y": "minimize"}}))
    assert cli("design", tmp_path / "study.yaml", "--sizes=7,3", "--out", tmp_path / "runs.csv").status == 0
    write_csv(tmp_path / "runs.csv", read_table(tmp_path / "runs.csv").cells.assign(y=np.arange(10.0)))
    assert list(
        json.loads(cli("check", tmp_path / "runs.csv", "--output=y", "--json").out)["labels"]["metal"]
    ) == sorted(metals, key=str.lower)


def test_an_output_or_a_curve_is_needed(refused, tables):
    assert "--output, or a curve with --curve" in refused("check", tables / "fine.csv")
