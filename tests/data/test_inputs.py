"""Labelled inputs, and inputs that a level lacks."""

import numpy as np
import pytest

from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.tables import read_runs, read_test_runs

pytestmark = pytest.mark.filterwarnings("error")


def with_metals(*cells, separator=","):
    rows = [("x", "metal", "y"), *((f"{i}e-1", cell, str(i)) for i, cell in enumerate(cells))]
    return "".join(separator.join(row) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("cells", "flags", "read"),
    [
        (
            ["Mild steel", " mild  STEEL", "alloy", "Mild steel"],
            {},
            ["Mild steel", "Mild steel", "alloy", "Mild steel"],
        ),
        (["none", "Na", "K", "none"], {}, ["none", "Na", "K", "none"]),
        (["316L", "304L", "2024-T3", "304"], {}, ["316L", "304L", "2024-T3", "304"]),
        (["1_2", "12", "1_2", "2_1"], {}, ["1_2", "12", "1_2", "2_1"]),
        (["3.0", "3.0", "03", "1.50", "1.5"], {"categorical": "METAL"}, ["3", "3", "3", "1.5", "1.5"]),
        (list("abcdef"), {"categorical": ["met*"]}, list("abcdef")),
    ],
)
def test_labels(save, cells, flags, read):
    runs = read_runs(save(with_metals(*cells, separator=";")), "y", **flags)
    assert runs.inputs["metal"].tolist() == read
    assert sorted(runs.schema.categories["metal"]) == sorted(set(read))
    assert runs.extras == {"categorical": ["metal"]}


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2", "thre", "4"], "row 4, column 'metal': 'thre' is not a number.*--ignore.*--categorical"),
        (["1.5 mm", "2 mm", "2 mm", "2 mm"], "row 2, column 'metal': '1.5 mm' is not a number"),
        (["5%", "10%", "5%", "5%"], "'5%' is not a number"),
        ([f"run{i}" for i in range(8)], "row 2, column 'metal'.*run names or remarks.*--ignore"),
        (["the mesh was made again by hand here"] * 3, "remarks.*--ignore"),
        (["2024-01-02", "2024-01-03"] * 3, "remarks.*--ignore"),
        (["", "restarted", "", ""], "row 2, column 'metal': the value is missing.*3 of the 4 runs.*--ignore"),
        (["steel", "N/A", "alloy"], "row 3, column 'metal': 'N/A' is not a finite number"),
    ],
)
def test_text_that_is_no_input(save, cells, message):
    with pytest.raises(DataError, match=message):
        read_runs(save(with_metals(*cells)), "y")


def test_a_few_remarks_are_known_by_the_name_of_their_column(save):
    path = save(with_metals("ok", "checked", "ok").replace("metal", "Remarks"))
    with pytest.raises(DataError, match=r"column 'Remarks'.*remarks.*--ignore"):
        read_runs(path, "y")
    assert read_runs(path, "y", categorical="remarks").schema.categories == {"Remarks": ["checked", "ok"]}


def test_a_row_of_totals_makes_no_label(save):
    with pytest.warns(DataWarning), pytest.raises(DataError, match=r"row 5, column 'metal': 'Total' seems to mark"):
        read_runs(save(with_metals("steel", "alloy", "steel", "Total")), "y")


def test_a_misspelt_label_draws_a_warning(save):
    with pytest.warns(DataWarning, match="row 3, column 'metal'.*'stel'. Did you mean 'steel'") as warned:
        read_runs(save(with_metals("steel", "stel", "steel", "steel", *["alloy 1"] * 3, "alloy 2")), "y")
    assert len(warned) == 1


def test_only_an_input_can_be_categorical(save):
    with pytest.raises(DataError, match="'y', which is not an input"):
        read_runs(save(with_metals("a", "b")), "y", categorical="y")


def test_remarks_beside_failed_runs_alone_are_left_out(save):
    with pytest.warns(DataWarning) as warned:
        runs = read_runs(save("x,note,y\n1,,2\n2,the mesh broke,failed\n3,,4\n"), "y")
    assert (list(runs.inputs), runs.dropped) == (["x"], [("note", "empty")])
    assert "'note' is empty" in str(warned[0].message)


@pytest.mark.parametrize(
    "files",
    [
        ["a,y\n1,2\n3,4\n", "A,flap,metal,y\n1,5,steel,6\n"],
        ["a,flap,metal,y\n1,,,2\n3,NaN,-,4\n", "a,flap,metal,y\n1,5,steel,6\n"],
        ["a,flap,metal,y,fidelity\n1,,,2,0\n3,n/a,,4,0\n1,5,steel,6,1\n"],
    ],
)
def test_inputs_that_a_level_lacks(save, files):
    with pytest.warns(DataWarning, match="level 0 lacks the input 'flap', 'metal'"):
        runs = read_runs(list(map(save, files)), "y")
    np.testing.assert_array_equal(runs.inputs[["a", "flap"]], [[1, np.nan], [3, np.nan], [1, 5]])
    assert (runs.schema.lacking, runs.schema.categories) == ({0: ["flap", "metal"]}, {"metal": ["steel"]})
    assert runs.count_shared() == [1]


def test_a_misspelt_column_is_named_beside_the_other_spelling(save):
    with pytest.warns(DataWarning) as warned:
        read_runs([save("a,alpha,y\n1,2,3\n"), save("a,alpah,y\n1,2,3\n")], "y")
    assert "level 0 lacks the input 'alpah'" in str(warned[0].message)
    assert "Did you mean 'alpha'?" in str(warned[0].message)


def test_names_that_differ_in_case_stay_two_inputs(save):
    with pytest.warns(DataWarning, match="level 0 lacks the input 'T'"):
        runs = read_runs([save("t,y\n1,2\n"), save("t,T,y\n3,4,5\n")], "y")
    np.testing.assert_array_equal(runs.inputs, [[1, np.nan], [3, 4]])


def test_an_input_that_only_some_runs_of_a_level_have(save):
    first, second = save("a,b,fidelity,y\n1,2,0,3\n"), save("a,fidelity,y\n4,1,5\n6,0,7\n")
    with pytest.raises(DataError, match=f"{second.name}, row 3, column 'b': the value is missing"):
        read_runs([first, second], "y")


def test_a_level_needs_an_input(save):
    with pytest.raises(DataError, match="level 0 has none of the inputs"):
        read_runs(save("a,fidelity,y\n,0,1\n2,1,3\n"), "y")


def test_held_out_runs_have_labels_and_need_only_the_top_levels_inputs(save):
    with pytest.warns(DataWarning, match="level 1 lacks the input 'mesh'"):
        runs = read_runs([save("metal,mesh,y\nsteel,1,2\n"), save("metal,y\nsteel,3\n")], "y")
    path = save("y,Metal\n1,mild steel\n")
    inputs = read_test_runs(path, runs.schema).inputs
    assert (inputs["metal"].tolist(), inputs["mesh"].isna().tolist()) == (["mild steel"], [True])
    with pytest.raises(DataError, match="row 3, column 'metal': the label is missing"):
        read_test_runs(save("y,metal\n1,steel\n2,\n"), runs.schema)
