"""`check` shows how a table was read."""

import json

import pytest

TABLE = ",x,note,fidelity,y\n0,1.5,a,low,2\n1,2.5,b,low,failed\n2,3.5,c,low,4\n3,3.5,d,high,9\n"


@pytest.fixture
def check(cli, tmp_path):
    def run(text, *flags):
        (tmp_path / "runs.csv").write_text(text)
        done = cli("check", tmp_path / "runs.csv", "--output=Y", *flags)
        assert done.status == 0, done.err
        return done

    return run


def test_json(check):
    done = check(TABLE, "--ignore=note", "--json")
    assert json.loads(done.out) == {
        "rows": 3,
        "inputs": ["x"],
        "outputs": ["y"],
        "fidelity": "fidelity",
        "levels": [
            {"label": "low", "rows": 2, "shared_with_level_below": None},
            {"label": "high", "rows": 1, "shared_with_level_below": 1},
        ],
        "nested": True,
        "columns": {
            "x": {"min": 1.5, "max": 3.5, "mean": pytest.approx(8.5 / 3), "count": 3},
            "y": {"min": 2, "max": 9, "mean": pytest.approx(5), "count": 3},
        },
        "dropped_columns": [{"name": "", "reason": "unnamed index"}, {"name": "note", "reason": "ignored"}],
        "failed_runs": [{"file": 0, "row": 3, "missing": ["y"]}],
    }
    [warning] = done.err.splitlines()
    assert warning.startswith("Warning: ")
    assert "1 of 4 runs" in warning


def test_json_is_the_same_however_the_table_was_saved(check):
    european = TABLE.replace(",", ";").replace(".", ",")
    assert check(european, "--ignore=note", "--json").out == check(TABLE, "--ignore=note", "--json").out


def test_text(check):
    out = check(TABLE.replace("3.5,d", "4.5,d"), "--ignore=note").out
    assert ["y", "output", "2", "9", "5"] in [line.split() for line in out.splitlines()]
    for fact in ("separated by commas", "Runs: 3.", "not nested", "'note' (ignored)", "row 3 has no 'y'"):
        assert fact in out


def test_reversed_levels_draw_a_warning_until_the_order_is_given(check):
    text = "x,mesh,y\n1,0.4,1\n2,0.4,2\n3,0.1,3\n"
    assert check(text, "--fidelity=mesh").err.count("probably reversed") == 1
    assert check(text, "--fidelity=mesh", "--fidelity-order=0.4,0.1").err == ""


def test_names_are_printed_as_text(check):
    out = check("[bold]a,b\x1b[2J,y\n1,2,3\n").out
    assert "[bold]a" in out
    assert "b\\x1b[2J" in out


def test_mesh_sizes_with_equal_counts_draw_a_warning_until_the_order_is_given(check):
    text = "x,mesh,y\n1,0.4,1\n2,0.4,2\n3,0.1,3\n4,0.1,5\n"
    assert check(text, "--fidelity=mesh").err.count("0.4 is taken for the top") == 1
    assert check(text, "--fidelity=mesh", "--fidelity-order=0.1,0.4").err == ""


def test_a_constant_level_is_named(check):
    [warning] = check("x,fidelity,y\n1,low,0.3\n2,low,0.30000000000000004\n3,high,1\n4,high,2\n").err.splitlines()
    assert "'y' is constant, at 0.3, in all 2 runs of level 'low'" in warning


def test_the_flags_for_failure_codes_and_names(check):
    found = json.loads(check("1,-9999\n2,3\n3,-1\n", "--columns=x,y", "--failed-value", "-9999", "--json").out)
    assert (found["inputs"], found["rows"], found["columns"]["y"]["min"]) == (["x"], 2, -1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n" + "1,2\n" * 20_001, "20,001 runs, and the limit is 20,000"),
        ("".join(f"x{i}," for i in range(2001)) + "y\n" + "1," * 2001 + "2\n", "2,001 inputs, and the limit is 2,000"),
        ("x,fidelity,y\n" + "".join(f"1,{i},2\n" for i in range(30)), "30 levels, and the limit is 20"),
    ],
    ids=["runs", "inputs", "levels"],
)
def test_what_fit_refuses_is_refused(refused, tmp_path, text, message):
    (tmp_path / "runs.csv").write_text(text)
    assert message in refused("check", tmp_path / "runs.csv", "--output=y")


def test_conditions_as_json(cli, save):
    words = "check", save("kind,rib,y\nribbed,2,1\nplain,0,3\n"), "--output=y", "--json"
    found = json.loads(cli(*words, "--conditions", '{"rib": {"kind": ["ribbed"]}}').out)
    assert found["conditional_inputs"] == {"rib": {"parent": "kind", "absent_at": ["plain"]}}
