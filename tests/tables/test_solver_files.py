"""Files as solvers write them give their names and numbers, or a message that names the cause."""

import numpy as np
import pytest

from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.tables import read_runs, read_table
from mfgp_embed.tables.compound_cells import split_vectors

pytestmark = pytest.mark.filterwarnings("error")

NUMBERS = [[1.5, -0.25, 10.125], [2.5, -0.5, -12.5], [-3.25, 0.75, 4.5]]


def rows(form="{} {} {}"):
    return "".join(form.format(*row, n=n) + "\n" for n, row in enumerate(NUMBERS, 1))


SPACES, COMMAS = rows(), rows("{},{},{}")
ZONE = 'ZONE T="runs, I=2", I=3, F=POINT\n'

PLAIN_NAMES = {
    **{f"mark {mark}": f"{mark} a b y\n" + SPACES for mark in ["%", "%%", "!", "//", "#!", "##", "*", ";"]},
    **{f"attached mark {mark}": f"{mark}a b y\n" + SPACES for mark in ["%", "!", "//"]},
    "mark and commas": "% Model,part.mph\n% Nodes,3\n% a,b,y\n" + COMMAS,
    "mark and a tab": "%\ta\tb\ty\n" + rows("{}\t{}\t{}"),
    "comsol": "% Model:   part.mph\n% Date:    Jan 2 2024, 10:00\n% a     b     y\n" + rows("{:<8}{:<8}{:<8}"),
    "comments among the rows": "! a b y\n" + SPACES.replace("\n", "\n! converged\n", 1) + "%end of file\n",
    "keyword": "# columns: a b y\n" + SPACES,
    "keyword and commas": "Variables = a, b, y\n" + COMMAS,
    "another keyword": "# Quantities: a b y\n" + SPACES,
    "plumed": "#! FIELDS a b y\n" + SPACES,
    "single quotes": "'a' 'b' 'y'\n" + SPACES,
    "single quotes and commas": "'a','b','y'\n" + COMMAS,
    "a python list": "# ['a', 'b', 'y']\n" + SPACES,
    "parentheses": "( a b y )\n" + SPACES,
    "fluent report": '"report-0"\n"a" "b etc.."\n("a" "b" "y")\n' + SPACES,
    "fluent plot": '(title "T")\n(labels "a" "b" "y")\n\n((xy/key/label "wall")\n' + rows("{}\t{}\t{}") + ")\n",
    "quotes and commas over spaces": '"a", "b", "y"\n' + SPACES,
    "commas over spaces": "a, b, y\n" + SPACES,
    "commented commas over tabs": "# a,b,y\n" + rows("{}\t{}\t{}"),
    "spaces over commas": "a b y\n" + rows("{}, {}, {}"),
    "spaces over semicolons": "a b y\n" + rows("{};{};{}").replace(".", ","),
    "tabs over spaces": "a\tb\ty\n" + SPACES,
    "tabs and spaces": "a b\ty\n" + rows("{} {}\t{}"),
    "bars over spaces": "| a | b | y |\n" + SPACES,
    "tecplot": 'TITLE = "sweep"\nVARIABLES = "a", "b", "y"\n' + ZONE + SPACES,
    "tecplot without quotes": "variables=a,b,y\nzone i=3\n" + SPACES,
    "tecplot 360": 'TITLE = ""\nVARIABLES = "a"\n"b"\n"y"\nDATASETAUXDATA Common.Time="1"\nZONE T="Z"\n'
    " STRANDID=0, SOLUTIONTIME=0\n I=3, J=1, K=1, ZONETYPE=Ordered\n DATAPACKING=POINT\n DT=(SINGLE SINGLE )\n"
    + SPACES,
    "tecplot wrapped": 'VARIABLES = "a" "b" "y"\n' + ZONE + rows("{} {}\n{}"),
    "tecplot elements": 'VARIABLES = "a" "b" "y"\nZONE N=3, E=1, F=FEPOINT, ET=TRIANGLE\n' + SPACES + "1 2 3\n",
    "su2 history": 'TITLE = "SU2"\nVARIABLES = \\\n"a","b","y"\nZONE T= "history"\n' + rows("  {},  {},  {}"),
    "vector under its names": "# Force\n# CofR : (0 0 0)\n#\n# (a b)  \ty\n" + rows("({} {})  \t{}"),
    "vector under flat names": "# a b y\n" + rows("({} {} {})"),
    "flat rows under a vector's names": "# (a b) y\n" + SPACES,
    "vector with commas": "(a,b) y\n" + rows("({}, {}) {}"),
    "fortran E": "  a           b           y\n" + rows("{:12.5E}{:12.5E}{:12.5E}"),
    "fortran D": "a b y\n" + rows("{:12.5E}{:12.5E}{:12.5E}").replace("E", "D"),
    "fortran F": "a b y\n" + rows("{:6.3f}{:5.2f}{:7.3f}"),
    "fortran F with no sign between": "a b y\n" + rows("{:6.2f}{:6.2f}{:6.3f}").replace("-12.500", "-12.50"),
    "fortran with no padding": "a b y\n" + rows("{:.5E}{:.5E}{:.5E}"),
    "restart": "a,b,y\n" + COMMAS.replace("\n", "\na, b, y\n", 2),
    "restart with title and units": ("Solver 4\na b y\nm m N\n" + SPACES).replace(
        "2.5 -", "Solver 4\na b y\nm m N\n2.5 -"
    ),
    "restart in brackets": '("a" "b" "y")\n' + SPACES.replace("\n", '\n("a" "b" "y")\n', 1),
    "joined files with byte-order marks": "\ufeffa,b,y\n" + COMMAS.replace("\n", "\n\ufeffa,b,y\n", 1),
    "dakota": "%eval_id interface a b y \n" + rows("{n} NO_ID {} {} {} "),
    "dakota without interface": "%eval_id a b y\n" + rows("{n} {} {} {}"),
}


@pytest.mark.parametrize("form", PLAIN_NAMES)
def test_each_form_gives_the_names_and_numbers(save, form):
    runs = read_runs(save(PLAIN_NAMES[form]), "y")
    assert list(runs.inputs) == ["a", "b"]
    assert np.hstack([runs.inputs, runs.outputs]).tolist() == NUMBERS


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("% w (mm)   h (mm)   Heat flux (W/m^2)\n" + rows("{:<11}{:<9}{}"), ["w (mm)", "h (mm)", "Heat flux (W/m^2)"]),
        ("% Wall depth (m) Gap size (m)   Lift\n" + SPACES, ["Wall depth (m)", "Gap size (m)", "Lift"]),
        ("t [s] F (kg m/s2) y\n" + SPACES, ["t [s]", "F (kg m/s2)", "y"]),
        ("Top Xtr Bot Xtr  XCp\n------- ------- ------\n" + rows("{:7}{:8}{:7}"), ["Top Xtr", "Bot Xtr", "XCp"]),
        ("    mass flow inlet temp     y\n" + rows("{:13}{:11}{:7}"), ["mass flow", "inlet temp", "y"]),
        ("mass flow inlet temp   y\n" + rows("{:<10}{:<13}{}"), ["mass flow", "inlet temp", "y"]),
        ("'wing span' 'Mach' 'y'\n" + SPACES, ["wing span", "Mach", "y"]),
        ("%C,%Mn,y\n" + COMMAS, ["%C", "%Mn", "y"]),
        ("% Cr,% Ni,y\n" + COMMAS, ["% Cr", "% Ni", "y"]),
        ("%C %Mn y\n" + SPACES, ["%C", "%Mn", "y"]),
        ("# U\n" + rows("({} {} {})"), ["U_x", "U_y", "U_z"]),
        ("p,y\n" + rows('"[{}, {}]",{}'), ["p_1", "p_2", "y"]),
    ],
)
def test_names_with_spaces_units_and_components(save, content, names):
    table = read_table(save(content), names[-1:])
    assert split_vectors(table).numbers(names).to_numpy().tolist() == NUMBERS
    assert list(split_vectors(table).names) == names


def test_nested_vectors_take_their_names_from_the_header(save):
    text = "# Time\tforces(pressure viscous) moment(pressure viscous)\n"
    text += "".join(f"{t}\t((1 2 3) (4 5 {t})) ((7 8 9) (10 11 12))\n" for t in (0.5, 1.5))
    runs = read_runs(save(text), "forces_viscous_z", ignore="moment(pressure viscous)")
    assert list(runs.inputs)[:3] == ["Time", "forces_pressure_x", "forces_pressure_y"]
    assert (runs.inputs.shape, runs.outputs["forces_viscous_z"].tolist()) == ((2, 6), [0.5, 1.5])


@pytest.mark.parametrize(
    ("content", "typed"), [('VARIABLES="a" "b" "y"\n' + ZONE + SPACES, 'VARIABLES="a"'), ("% a,b,y\n" + COMMAS, "% a")]
)
def test_a_name_may_be_typed_with_its_prefix(save, content, typed):
    assert list(read_runs(save(content), "y", ignore=typed).inputs) == ["b"]


def test_dakotas_columns_are_left_out_unless_they_are_used(save):
    path = save("%eval_id interface x y\n1 LF 1.5 2\n2 LF 2.5 3\n3 HF 1.5 4\n")
    assert read_runs(path, "y").dropped == [("eval_id", "Dakota's bookkeeping"), ("interface", "Dakota's bookkeeping")]
    assert read_runs(path, "y", fidelity="interface", ignore="%eval_id").index.tolist() == [0, 0, 1]


def test_a_repeated_name_is_a_fault_only_where_it_is_used(save):
    path = save('"T",  "T"  ,  "a" ,"b","y"\n' + rows("0.5,{n},{},{},{}"))
    assert list(read_runs(path, "y", ignore="t").inputs) == ["a", "b"]
    for output in ("y", "T"):
        with pytest.raises(DataError, match=r"more than one column is called 'T'.*--ignore"):
            read_runs(path, output)


def test_fields_that_touch_far_down_and_one_that_overflows(save):
    text = "x y\n" + f"{1.5:9.3f}{2.5:9.3f}\n" * 300 + "   -1.50012345.678\n    2.500*********\n"
    with pytest.warns(DataWarning, match="1 of 302 runs"):
        runs = read_runs(save(text), "y")
    assert (runs.inputs["x"].iloc[-1], runs.outputs["y"].iloc[-1]) == (-1.5, 12345.678)


@pytest.mark.parametrize("mark", " #")
def test_fields_that_touch_in_every_row_are_parted_where_the_names_end(save, mark):
    body = "   1.5001234.567\n   2.5002345.678\n"
    runs = read_runs(save(f"{mark}      x       y\n{body}"), "y")
    assert np.hstack([runs.inputs, runs.outputs]).tolist() == [[1.5, 1234.567], [2.5, 2345.678]]
    with pytest.raises(DataError, match=r"row 2 has 2 cells.*put a space between numbers that touch"):
        read_runs(save("a x y\n" + body.replace("   ", "1 ")), "y")


def test_ranges_and_vectors_in_an_unused_column_stay_whole(save):
    table = read_table(save("band at y\n0.5-1.5 (1 2) 3\n1.5-2.5 (3 4) 5\n"), ["y"])
    assert (table.text("band"), table.text("at")) == (["0.5-1.5", "1.5-2.5"], ["(1 2)", "(3 4)"])


def test_zones_are_stacked_with_a_warning(save):
    with pytest.warns(DataWarning, match="2 zones"):
        assert len(read_table(save('VARIABLES = "a" "b" "y"\n' + (ZONE + SPACES) * 2))) == 6


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('VARIABLES = "a" "y"\nZONE I=2, F=BLOCK\n1 2\n3 4\n', "row 2: this Tecplot zone has BLOCK packing"),
        ('VARIABLES = "a" "b" "y"\n' + ZONE + "1 2 3\n4 5\n6\n", "row 4 has 2 cells"),
        ('VARIABLES = "a" "b" "y"\n' + ZONE, "no rows of data"),
        ("VARIABLES =\n" + ZONE + SPACES, "must have one list of variables"),
        ("a b c y\n" + SPACES, "row 2 has 3 cells, but the header has 4.*names that hold a space"),
        ("a       b       c       y\n" + rows("{:<8}{:<8}{:<8}"), "row 2 has 3 cells, but the header has 4"),
        ("a b y\n1.5 2.51234.567\n22.25 1.5 3.5\n", "row 2 has 2 cells.*numbers that touch"),
        ("a b y\n1.5 (2.5) 3\n2.5 1.5 3\n", r"'\(2.5\)' is not a number"),
        ("# a b y\n" + SPACES + "# b a y\n" + SPACES, "row 5 repeats the header with its columns in another order"),
        ("x y\n" + rows("{} ({} {})"), "no column 'y'. It has the components 'y_1', 'y_2'"),
    ],
)
def test_an_ambiguous_file_is_refused_with_the_cause(save, content, message):
    with pytest.raises(DataError, match=message):
        read_runs(save(content), "y")


def test_names_over_tabs_are_not_split_to_fill_an_index_or_an_empty_column(save):
    assert read_table(save("wing span\tb\ty\n" + rows("{}\t{}\t{}\t")), ["y"]).names == ("wing span", "b", "y")
    with pytest.warns(DataWarning, match="taken for an index"):
        assert read_table(save("wing span\tb\ty\n" + rows("{n}\t{}\t{}\t{}")), ["y"]).names[1] == "wing span"


def test_a_label_may_start_with_a_comment_mark(save):
    assert read_table(save("case,y\n! check,1\n%5 off,2\n//server/run,3\n")).rows.tolist() == [2, 3, 4]
