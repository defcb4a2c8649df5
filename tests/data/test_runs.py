"""The roles of columns, levels, and failed runs."""

import numpy as np
import pytest

from mfgp_embed.data.schema import Schema
from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.tables import read_runs, read_test_runs

pytestmark = pytest.mark.filterwarnings("error")


def with_levels(*labels, column="Fidelity"):
    return f"x,{column},y\n" + "".join(f"{i}.5,{label},{i}\n" for i, label in enumerate(labels))


@pytest.mark.parametrize(
    ("labels", "order", "levels", "index"),
    [
        (["10", "2", "2.0", "1", "1"], None, [1, 2, 10], [2, 1, 1, 0, 0]),
        (["0.1", "0.4", "4.0D-01"], ["0.4", "0.1"], [0.4, 0.1], [1, 0, 0]),
        (["high", " Low", "medium", "LOW"], None, ["Low", "medium", "high"], [2, 0, 1, 0]),
        (["LOW", "low", "low", "high"], None, ["low", "high"], [0, 0, 0, 1]),
        (["fine", "coarse"], None, ["coarse", "fine"], [1, 0]),
        (["low", "\uff4c\uff4f\uff57", "high"], None, ["low", "high"], [0, 0, 1]),
        (["HF", "LF"], None, ["LF", "HF"], [1, 0]),
        (["RANS", "Euler", "LES"], ["euler", "rans", "les"], ["Euler", "RANS", "LES"], [1, 0, 2]),
    ],
)
def test_levels_in_a_column(save, labels, order, levels, index):
    runs = read_runs(save(with_levels(*labels)), "y", fidelity_order=order)
    assert (runs.levels, runs.index.tolist(), list(runs.inputs)) == (levels, index, ["x"])


@pytest.mark.parametrize(
    ("labels", "order", "message"),
    [
        (["rans", "les"], None, "Cannot tell which.*--fidelity-order"),
        (["low", "fine"], None, "Cannot tell which"),
        (["0", "", "1"], None, "row 3, column 'Fidelity'.*missing"),
        (["0", "one", "1"], None, "row 3, column 'Fidelity': 'one' is not a number"),
        (["rans", "less"], ["rans", "les"], "row 3, column 'Fidelity': unknown level 'less'.*Did you mean 'les'"),
        (["a", "b"], ["a", "b", "A"], "each level once"),
    ],
)
def test_levels_that_cannot_be_used(save, labels, order, message):
    with pytest.raises(DataError, match=message):
        read_runs(save(with_levels(*labels)), "y", fidelity_order=order)


def test_a_level_in_the_order_that_no_run_has_draws_a_warning(save):
    with pytest.warns(DataWarning, match="No run has the level 'les'"):
        runs = read_runs(save(with_levels("euler", "rans")), "y", fidelity_order=["euler", "rans", "les"])
    assert runs.levels == ["euler", "rans"]


def test_a_column_of_levels_under_another_name(save):
    path = save(with_levels("low", "high", column="mesh"))
    assert read_runs(path, "y", fidelity="MESH").levels == ["low", "high"]
    with pytest.warns(DataWarning, match=r"column 'mesh' is read as an input.*--fidelity"):
        read_runs(path, "y")
    with pytest.raises(DataError, match="no column of levels"):
        read_runs(path, "y", ignore="mesh", fidelity_order=["low", "high"])


@pytest.mark.parametrize("column", ["Level", "fidelity [-]"])
def test_numbered_levels_that_would_pass_for_an_input_draw_a_warning(save, column):
    with pytest.warns(DataWarning, match="is read as an input.*--fidelity"):
        read_runs(save(with_levels(0, 0, 1, column=column)), "y")


def test_one_file_per_level_matches_columns_by_name(save):
    paths = [save("a,b,y\n1,2,3\n4,5,6\n"), save("Y;B;A\n0,5;5;4\n")]
    runs = read_runs(paths, "y", fidelity_order=["euler", "rans"])
    assert runs.inputs.to_dict("list") == {"a": [1, 4, 4], "b": [2, 5, 5]}
    assert runs.outputs["y"].tolist() == [3, 6, 0.5]
    assert [runs.levels[k] for k in runs.index] == ["euler", "euler", "rans"]
    assert (runs.count_runs(), runs.count_shared()) == ([2, 1], [1])
    assert read_runs(paths, "y").levels == [0, 1]


def test_files_with_a_column_of_levels_are_stacked(save):
    assert read_runs([save(with_levels(1, 0)), save(with_levels(0))], "y").index.tolist() == [1, 0, 0]


@pytest.mark.parametrize("word", ["", "NaN", "nan", "#N/A", "failed", "FAILED", "-inf", "********", "-1.#IND"])
def test_a_failed_run_is_left_out_and_reported(save, word):
    with pytest.warns(DataWarning, match=r"'y' has no value in 1 of 3 runs.*row 3"):
        runs = read_runs(save(f"y,x\n1,2\n{word},3\n4,5\n"), "y")
    assert runs.inputs["x"].tolist() == [2, 5]
    assert runs.failed == [(0, 3, ["y"])]


def test_a_run_keeps_the_outputs_that_it_has(save):
    with pytest.warns(DataWarning):
        runs = read_runs(save("x,a,b\n1,2,failed\n3,,4\n5,,\n"), ["a", "b"])
    np.testing.assert_array_equal(runs.outputs, [[2, np.nan], [np.nan, 4]])
    assert [run.outputs for run in runs.failed] == [["b"], ["a"], ["a", "b"]]


def test_a_level_whose_runs_all_failed_is_an_error(save):
    with pytest.raises(DataError, match="No run at level 'high' has an output"):
        read_runs(save("x,fidelity,y\n1,low,2\n2,low,3\n3,high,failed\n"), "y")


@pytest.mark.parametrize(
    ("outputs", "ignore", "message"),
    [
        ("darg", (), "no column 'darg'. Did you mean 'drag'"),
        ("drag", "lfit", "no column 'lfit'. Did you mean 'lift'"),
        ("drag,lift", (), "Name each column on its own"),
        (["drag", "DRAG"], (), "both mean the column 'drag'"),
        ("drag", "drag", "both ignored and used"),
        (["drag", "lift"], "x", "no column left to be an input"),
    ],
)
def test_bad_names(save, outputs, ignore, message):
    with pytest.raises(DataError, match=message):
        read_runs(save("x,drag,lift\n1,2,3\n"), outputs, ignore=ignore)


def test_names_that_differ_only_in_case_must_be_typed_exactly(save):
    path = save("x,Cd,CD\n1,2,3\n")
    assert read_runs(path, "CD").outputs.to_dict("list") == {"CD": [3]}
    with pytest.raises(DataError, match="could mean 'Cd' or 'CD'"):
        read_runs(path, "cd")


@pytest.mark.parametrize("ids", [[1, 2, 3, 4, 5, 6], [104, 101, 103, 102, 107, 105]])
def test_a_counter_draws_a_warning_that_names_ignore(save, ids):
    path = save("run,x,y\n" + "".join(f"{i},{i / 7},{i / 3}\n" for i in ids))
    with pytest.warns(DataWarning, match="'run' seems only to number the rows.*--ignore"):
        read_runs(path, "y")
    assert read_runs(path, "y", ignore="RUN").dropped == [("run", "ignored")]


def test_a_whole_numbered_input_is_no_counter(save):
    read_runs(save("blades,y\n" + "".join(f"{3 + i % 6},{i}\n" for i in range(12))), "y")


def test_a_row_of_totals_draws_a_warning(save):
    with pytest.warns(DataWarning, match="row 4 says 'Mean'"):
        read_runs(save("name,x,y\na,1,2\nb,3,4\nMean,2,3\n"), "y", ignore="name")


def test_held_out_runs_are_those_of_the_top_level(save):
    path = save("y,note,fidelity,X\n1,a,low,2\n3,b,HIGH,4\n")
    inputs, outputs, _ = read_test_runs(path, Schema(["x"], ["y"], ["low", "high"]))
    assert (inputs.to_dict("list"), outputs.to_dict("list")) == ({"x": [4]}, {"y": [3]})
    assert len(read_test_runs(save("x,y\n1,2\n3,4\n"), Schema(["x"], ["y"], ["low", "high"]))[0]) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,fidelity,y\n1,0,2\n", "no top-level run"),
        ("x,y\n", "no top-level run"),
        ("x,fidelity,y\n1,2,2\n", "row 2, column 'fidelity': unknown level 2"),
        ("x,z\n1,2\n", "no column 'y'"),
    ],
)
def test_held_out_tables_that_cannot_test(save, content, message):
    with pytest.raises(DataError, match=message):
        read_test_runs(save(content), Schema(["x"], ["y"], [0, 1]))


@pytest.mark.parametrize(("cell", "code"), [("-9999", -9999), ("-9,999D+03", [0, -9999]), ("1,0E30", 1e30)])
def test_a_failure_code_is_named_with_its_rows_until_it_is_declared(save, cell, code):
    cells = ["1,5", cell, "2,5", "-9,999", "0,5", "3,5", "4,5", cell]
    path = save("x;y\n" + "".join(f"-9999;{y}\n" for y in cells))
    with pytest.warns(DataWarning, match=rf"{path.name}, row 3, 9\).*--failed-value (-9999|1e\+30)"):
        read_runs(path, "y")
    with pytest.warns(DataWarning, match="no value in 2 of 8 runs"):
        runs = read_runs(path, "y", failed_value=code)
    assert ([run.row for run in runs.failed], runs.outputs["y"].min()) == ([3, 9], -9.999)
    with pytest.warns(DataWarning, match="left out: 2 of 8"):
        assert len(read_test_runs(path, Schema(["x"], ["y"], [0]), failed_value=code)[0]) == 6
