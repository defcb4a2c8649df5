"""`suggest` writes a table that `fit` takes back."""

import pandas as pd
import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import recommend, suggest
from mfgp_embed.cli.design_tables import replace_designs
from mfgp_embed.cli.suggest_flags import read_constraints, read_input_constraint
from mfgp_embed.tables import read_table

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.analysis.SearchWarning")

INPUTS = ["span", "-twist", "mach"]


def test_the_flags_reach_the_search(cli, fitted, tmp_path):
    (tmp_path / "box.yaml").write_text("mach: [0, 1e-1]\nspan: 5\n")
    flags = ["--count=3", "--goal=target=100.5", "--cost=1,4", "--output=DRAG", "--budget=9", "--level=1", "--seed=3"]
    flags += ["--bounds", tmp_path / "box.yaml", "--bounds=span=-1:0.5", "--bounds=-twist=0.25"]
    done = cli("suggest", fitted[0], *flags, "--out", tmp_path / "next.csv")
    assert done.status == 0, done.err
    assert "0 at level 'low' (cost 1 each), 2 at level 'high' (cost 4 each). Total cost: 8." in done.out
    options = {"cost": [1, 4], "output": "drag", "budget": 9, "level": 1, "random_state": 3}
    bounds = {"mach": (0, 0.1), "span": (-1, 0.5), "-twist": 0.25}
    expected = suggest(MultiFidelityGP.load(fitted[0]), 3, "target=100.5", bounds=bounds, **options)
    table = read_table(tmp_path / "next.csv")
    assert table.numbers(INPUTS).to_numpy().tolist() == expected[INPUTS].to_numpy().tolist()
    assert table.text("fidelity") == ["high", "high"]


@pytest.mark.parametrize(
    ("column", "labels", "flags"),
    [
        ("Solver", {"low": "rans", "high": "les"}, ["--fidelity=solver", "--fidelity-order=rans,les"]),
        ("Fidelity", {"low": 7, "high": 7}, []),
        (None, {}, []),
    ],
)
def test_the_loop(cli, refused, token, data, tmp_path, column, labels, flags):
    runs = pd.read_csv(data / "runs.csv")
    levels = runs.pop("fidelity").map(labels)
    if column:
        runs.insert(1, column, levels)
    first, second = tmp_path / "runs.csv", tmp_path / "next.csv"
    runs.to_csv(first, index=False)
    flags = ["--output=drag", "--ignore=L/D", *flags, *token]
    assert cli("fit", first, *flags, "--out", tmp_path / "a").status == 0
    assert cli("suggest", tmp_path / "a", "--count=3", "--out", second).status == 0

    assert list(read_table(second).names) == list(runs)
    pd.read_csv(second).assign(drag=[100.1, 99.5, 101]).to_csv(second, index=False)
    if not column:  # two files with no column of levels would be two levels
        pd.concat([runs, pd.read_csv(second).set_axis(runs.columns, axis=1)]).to_csv(second, index=False)
    done = cli(
        "fit",
        *([first, second] if column else [second]),
        *flags,
        "--warm-start",
        tmp_path / "a",
        "--out",
        tmp_path / "b",
    )
    assert done.status == 0, done.err
    before, after = (MultiFidelityGP.load(tmp_path / name) for name in "ab")
    assert (after.levels_, after.input_names_) == (before.levels_, before.input_names_)
    assert len(after.fit_.data.x) == 23
    assert "would be lost" in refused("suggest", tmp_path / "b", "--out", second)


def test_the_flags_of_a_real_problem(cli, fitted, tmp_path):
    tables = {"pending": [[0, 1, 0.5, "low"]], "failed": [[1, 1, 1, "high"]]}
    tables = {name: pd.DataFrame(rows, columns=[*INPUTS, "fidelity"]) for name, rows in tables.items()}
    tables["candidates"] = pd.DataFrame([[k % 3, k / 9, 0.5] for k in range(9)], columns=INPUTS)
    flags = ["--goal=drag=minimize", "--goal=l/d=target=0.5", "--constraint=DRAG=:103", "--nested", "--level=1"]
    flags += ["--bounds=span=integer:0:1", "--bounds=mach=choices:0.5:2", "--input-constraint=span - 2*-twist <= 0.9"]
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
        flags += [f"--{name}", tmp_path / f"{name}.csv"]
    done = cli("suggest", fitted[0], *flags, "--out", tmp_path / "next.csv", "--recommend", tmp_path / "front.csv")
    assert done.status == 0, done.err
    assert "The Pareto front has" in done.out

    model, pending = MultiFidelityGP.load(fitted[0]), tables.pop("pending")
    problem = tables | {
        "goal": {"drag": "minimize", "L/D": "target=0.5"},
        "constraints": {"drag": (None, 103)},
        "bounds": {"span": {"integer": (0, 1)}, "mach": {"choices": [0.5, 2]}},
        "input_constraints": [{"weights": {"span": 1, "-twist": -2}, "range": (None, 0.9)}],
    }
    runs, front = suggest(model, level=1, nested=True, pending=pending, **problem), recommend(model, **problem)
    for name, expected, columns in (("next", runs, INPUTS), ("front", front, [*INPUTS, "drag_mean"])):
        found = read_table(tmp_path / f"{name}.csv").numbers(columns)
        pd.testing.assert_frame_equal(found, expected[columns], check_dtype=False)


@pytest.mark.parametrize(
    ("text", "weights", "ends"),
    [
        ("-twist+1e-1*SPAN>=-2", {"-twist": 1, "span": 0.1}, [-2, None]),
        ("0 <= -span - -twist <= 1", {"span": -1, "-twist": -1}, [0, 1]),
        ("span + mach = 1", {"span": 1, "mach": 1}, [1, 1]),
    ],
)
def test_an_input_constraint_as_text(text, weights, ends):
    assert read_input_constraint(text, INPUTS) == {"weights": weights, "range": ends}


def test_the_two_limits_of_an_output_may_come_in_two_flags():
    assert read_constraints(["drag=1:", "DRAG=:2"], ["drag"]) == {"drag": [1, 2]}


@pytest.mark.parametrize("files", [{"runs.csv": ["a", "y"]}, {"inputs.csv": ["a"], "runs.csv": ["y"]}])
def test_the_failed_runs_of_the_fit_are_kept_away_from(cli, quick, no_report, tmp_path, files):
    """`fit` leaves rows without outputs out of the model, so `suggest` must find them in the table."""
    runs = pd.DataFrame({"a": [*(k / 10 for k in range(2, 11)), 0, 0.002]})
    runs["y"] = runs["a"].where(runs["a"] > 0.1)
    for name, columns in files.items():
        runs[columns].to_csv(tmp_path / name, index=False, na_rep="nan")
    assert cli("fit", *map(tmp_path.joinpath, files), "--output=y", "--out", tmp_path / "m", *quick).status == 0
    words = ["suggest", tmp_path / "m", "--goal=minimize", "--bounds=a=0:1", "--out", tmp_path / "next.csv"]
    assert "Recommended design" in cli(*words).out
    assert pd.read_csv(tmp_path / "next.csv")["a"][0] > 0.09
    (tmp_path / "runs.csv").unlink()
    assert "failed runs cannot be read" in cli(*words).err


@pytest.mark.parametrize(
    ("content", "kept"),
    [
        (b"span,mach,fidelity,drag\n1,2,low,\n", False),
        (b"span,mach,fidelity,drag\n1,2,low,101.25\n", True),
        (b"span,mach,fidelity,drag,note\n1,2,low,,diverged\n", True),
        (b"span,mach,fidelity,\n1,2,low,101.25\n", True),
        (b"1,2,101.25\n3,4,99\n", True),
        (b"\0 no table", True),
    ],
)
def test_only_bare_designs_are_replaced_without_a_copy(tmp_path, recwarn, content, kept):
    (out := tmp_path / "next.csv").write_bytes(content)
    replace_designs(out, pd.DataFrame({"span": [5], "mach": 6, "fidelity": "high", "drag": None}))
    assert out.read_text() == "span,mach,fidelity,drag\n5,6,high,\n"
    assert [copy.read_bytes() for copy in tmp_path.glob("next.replaced.csv")] == [content] * kept
    assert len(recwarn) == kept


def test_results_outlive_the_next_suggestion_and_recommendation(cli, fitted, tmp_path):
    out, best, results = tmp_path / "next.csv", tmp_path / "best.csv", "span;drag\n1,5;101,25\n".encode("utf-16-le")
    for path in (out, best):
        path.write_bytes(results)
    for copies in (2, 0):
        done = cli("suggest", fitted[0], "--goal=drag=minimize", "--out", out, "--recommend", best)
        assert (done.status, done.err.count("is kept in")) == (0, copies)
    assert [copy.read_bytes() for copy in tmp_path.glob("*.replaced*")] == [results] * 2


def test_the_columns_that_the_fit_needs_outlive_its_table(cli, token, tmp_path):
    runs = pd.DataFrame({"a": range(8), "mesh": "fine"}).eval("t1 = 0\ny = a ** 2\ns = 0.1\ndy_a = 2 * a\nnote = 0")
    runs.to_csv(table := tmp_path / "runs.csv", index=False)
    flags = ["--output=y", "--se=y=s", "--gradient=dy_{input}", "--ignore=note", "--ignore=t*", "--fidelity=mesh"]
    assert cli("fit", table, *flags, *token, "--out", tmp_path / "m").status == 0
    table.unlink()
    assert cli("suggest", tmp_path / "m", "--out", tmp_path / "next.csv").status == 0
    assert sorted(read_table(tmp_path / "next.csv").names) == sorted(runs.drop(columns="t1"))


def test_a_model_file_alone(cli, fitted, tmp_path):
    assert cli("suggest", fitted[0] / "model.safetensors", "--out", tmp_path / "next.csv").status == 0
    assert list(read_table(tmp_path / "next.csv").names) == [*INPUTS, "fidelity", "drag", "L/D"]


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--bounds=spam=0:1", "Did you mean 'span'?"),
        ("--bounds=span=1:0", "Put the lower first"),
        ("--bounds=span=0,1", "with a colon"),
        ("--bounds=span=0:", "two finite numbers"),
        ("--bounds=span", "NAME=LOW:HIGH"),
        ("--bounds=absent.yaml", "absent.yaml"),
        ("--cost=1", "for each of the levels"),
        ("--cost=1,ten", "positive number"),
        ("--goal=minimize", "--output"),
        ("--goal=best", "Use learn, minimize"),
        ("--constraint=drag=3", "NAME=LOW:HIGH, NAME=LOW: or NAME=:HIGH"),
        ("--constraint=drug=3:", "Did you mean 'drag'?"),
        ("--input-constraint=span*mach<=1", "Write a sum of inputs"),
        ("--recommend=best.csv", "needs a --goal"),
        ("--pending=absent.csv", "absent.csv"),
        ("--count=0", "whole number"),
        ("--level=high", "--level is an index"),
        ("--budget=nan", "finite number"),
    ],
)
def test_bad_input(refused, fitted, tmp_path, flag, message):
    assert message in refused("suggest", fitted[0], flag, "--out", tmp_path / "next.csv")
    assert not (tmp_path / "next.csv").exists()
