"""Tables that have no header, and inputs and outputs in two files."""

import pytest

from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.tables import read_runs, read_table

pytestmark = pytest.mark.filterwarnings("error")

BODY = "1.5 0.25 7\n2.5 -0.5 8\n3.5 0.75 9\n"
X, Y = "a,b\n1.5,0.25\n2.5,-0.5\n3.5,0.75\n", "y\n7\n8\n9\n"


def content(runs):
    return runs.inputs.to_numpy().tolist(), runs.outputs.to_numpy().ravel().tolist()


RUNS = [[1.5, 0.25], [2.5, -0.5], [3.5, 0.75]], [7, 8, 9]


@pytest.mark.parametrize("title", ["", "# made on Monday\n", "Wing study\n"])
def test_columns_are_numbered_or_named_by_the_user(save, title):
    path = save(title + BODY)
    assert content(read_runs(path, "column_3")) == RUNS
    runs = read_runs(path, "y", columns=["a", "b", "y"])
    assert (list(runs.inputs), content(runs)) == (["a", "b"], RUNS)


def test_given_names_must_be_enough_and_leave_a_header_alone(save):
    with pytest.raises(DataError, match="3 columns and no header, but --columns gives 2 names"):
        read_runs(save(BODY), "y", columns=["a", "y"])
    assert list(read_runs(save("p q y\n" + BODY), "y", columns=["a", "b", "y"]).inputs) == ["p", "q"]


def test_a_table_as_wide_as_the_expected_names_takes_them_aloud(save):
    with pytest.warns(DataWarning, match="taken to be 'a', 'b', 'c', in this order"):
        assert read_table(save(BODY), ["a", "b", "c"]).names == ("a", "b", "c")


def test_the_header_that_pandas_makes_up_is_no_run(save):
    assert content(read_runs([save(X.replace("a,b", "0,1")), save(Y)], "y")) == RUNS


@pytest.mark.parametrize(
    "files",
    [
        (X, Y),
        (Y, X),
        (X.removeprefix("a,b\n"), Y.removeprefix("y\n")),
        (",a,b\n0,1.5,0.25\n1,2.5,-0.5\n2,3.5,0.75\n", ",y\n0,7\n1,8\n2,9\n"),
    ],
)
def test_inputs_and_outputs_in_two_files(save, files):
    runs = read_runs([save(text) for text in files], "y")
    assert (content(runs), runs.levels) == (RUNS, [0])


def test_pairs_of_files_are_levels_and_one_file_of_inputs_may_serve_several(save):
    runs = read_runs([save(X), save(Y), save("b,a\n5,4\n"), save("y\n6\n")], "y", fidelity_order=["lo", "hi"])
    assert (runs.count_runs(), runs.inputs.iloc[-1].tolist(), len(runs.notes)) == ([3, 1], [4, 5], 4)
    assert read_runs([save(X), save(Y), save(Y)], "y").count_shared() == [3]


def test_faults_are_placed_in_their_own_file(save):
    paths = [save("Title\n" + X.replace("-0.5", "x")), save(Y.replace("7", "NaN"))]
    with pytest.raises(DataError, match=rf"{paths[0].name}, row 4, column 'b'"):
        read_runs(paths, "y")
    with pytest.warns(DataWarning, match=paths[1].name):
        assert read_runs([save(X), paths[1]], "y").failed == [(1, 2, ["y"])]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ((X, "y\n7\n\n9\n"), "3 rows against 2.*NaN"),
        (("id,a\n1,1.5\n2,2.5\n", "id,y\n2,7\n1,8\n"), "their 'id' differs in row 2"),
        ((",a\n0,1.5\n1,2.5\n", ",y\n1,7\n0,8\n"), "their index differs"),
        (("a,b,drag\n1,2,3\n", "a,b,y\n1,2,4\n"), "has no column 'y'"),
        ((X, X, Y), "has no column 'y'"),
    ],
)
def test_files_that_do_not_belong_side_by_side_are_refused(save, files, message):
    with pytest.raises(DataError, match=message):
        read_runs([save(text) for text in files], "y")
