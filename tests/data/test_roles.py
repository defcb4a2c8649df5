"""Columns of standard errors, gradients and curves."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from mfgp_embed.data.patterns import coordinates
from mfgp_embed.errors import DataError, DataWarning, SettingsError
from mfgp_embed.tables import read_runs, read_table, read_test_runs

pytestmark = pytest.mark.filterwarnings("error")

TEMPLATE = "d_{output}_d_{input}"


@pytest.mark.parametrize("se", ["Y=S=1", ["y = s=1"], {"y": "s=1"}])
def test_standard_errors(save, se):
    runs = read_runs([save("x,z,y\n1,2,3\n7,8,9\n"), save("x,z,y,s=1\n1,2,3,0.5\n4,5,6,\n")], ["z", "y"], se=se)
    assert list(runs.inputs) == ["x"]
    assert_array_equal(runs.y_se, [[nan, nan], [nan, nan], [nan, 0.5], [nan, nan]])


@pytest.mark.parametrize(
    ("se", "message"),
    [
        ("drag=s", "row 3, column 's': the standard error -0.1 is negative"),
        ("darg=s", "'darg=s'.* the outputs are 'drag', 'lift'. Did you mean 'drag'"),
        ("drag=ss", "no column 'ss'. Did you mean 's'"),
        ("drag=lift", "both standard errors and used as an output"),
        ("s", "Write OUTPUT=COLUMN"),
        (["drag=s", "DRAG=x"], "given twice"),
    ],
)
def test_bad_standard_errors(save, se, message):
    with pytest.raises(DataError, match=message):
        read_runs(save("x,drag,lift,s\n1,2,3,0.1\n4,5,6,-0.1\n"), ["drag", "lift"], se=se)


def test_a_failure_code_is_neither_a_standard_error_nor_a_gradient(save):
    path = save("x,y,s,d_y_d_x\n1,2,-9999,-9999\n2,3,0.1,4\n")
    runs = read_runs(path, "y", se="s", gradient=TEMPLATE, failed_value=-9999)
    assert_array_equal(runs.y_se["y"], [nan, 0.1])
    assert_array_equal(runs.gradients.ravel(), [nan, 4])


def test_gradients_for_some_runs_and_inputs(save):
    header = "a [m],b_d_c,id,f,g,h,D_F_d_a,d_g_d_b_d_c,d_h_d_a,d_f_d_id\n"
    path = save(header + "1,2,1,3,4,5,6,7,8,9\n2,3,2,4,5,6,,0.5,8,9\n")
    runs = read_runs(path, ["f", "g"], gradient=TEMPLATE, ignore=["h", "id"])
    assert list(runs.inputs) == ["a [m]", "b_d_c"]
    assert_array_equal(runs.gradients, [[[6, nan], [nan, 7]], [[nan, nan], [nan, 0.5]]])
    assert [name for name, _ in runs.dropped] == ["id", "h", "d_h_d_a", "d_f_d_id"]


def test_gradients_by_inputs_that_differ_in_case(save):
    runs = read_runs(save("t,T,y,dy/dT,dy/dt\n1,2,3,4,5\n"), "y", gradient="dy/d{input}")
    assert_array_equal(runs.gradients, [[[5, 4]]])


@pytest.mark.parametrize(
    ("header", "template", "message"),
    [
        ("x,m,y,d_y_d_x", "d_{output}", "Bad --gradient"),
        ("x,m,y,d_y_d_x", "d_{out}_d_{input}", "Bad --gradient"),
        ("x,m,y,dy_dx", TEMPLATE, "no column that follows.*such as 'd_y_d_x'. Did you mean 'dy_dx'"),
        ("x,m,y,d_y_d_m", TEMPLATE, "'m', which holds labels"),
        ("x,m,y,d_x_d_m", TEMPLATE, "gradient of 'x', which is being read as an input"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*suggests gradients")
def test_bad_gradients(save, header, template, message):
    with pytest.raises(DataError, match=message):
        read_runs(save(header + "\n1,steel,2,3\n"), "y", gradient=template)


@pytest.mark.parametrize("name", ["d_y_d_spna", "d_z_d_span"])
def test_a_misspelt_gradient_draws_a_warning(save, name):
    with pytest.warns(DataWarning, match=f"'{name}' follows --gradient but names an unknown"):
        read_runs(save(f"span,y,d_y_d_span,{name}\n1,2,3,4\n"), "y", gradient=TEMPLATE)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("CL_se", {"se": "CL=CL_se"}),
        ("std(cl)", {"se": "CL=std(cl)"}),
        ("Std. error", {"se": "CL=Std. error"}),
        ("d_CL_d_alpha", {"gradient": TEMPLATE}),
        ("dCL/dalpha", {"gradient": "d{output}/d{input}"}),
        ("d(CL)/d(alpha)", {"gradient": "d({output})/d({input})"}),
        ("CL_wrt_alpha", {"gradient": "{output}_wrt_{input}"}),
        ("grad_alpha", {"gradient": "grad_{input}"}),
    ],
)
def test_the_flag_that_is_advised_for_a_doubtful_input_declares_it(save, name, flags):
    path = save(f"alpha,CL,{name}\n1,2,3\n")
    with pytest.warns(DataWarning, match="is read as an input, but its name suggests"):
        [doubt] = read_runs(path, "CL").doubts
    [(key, value)] = flags.items()
    assert doubt["flag"].replace("'", "") == f"--{key} {value}"
    assert list(read_runs(path, "CL", **flags).inputs) == ["alpha"]


def test_ordinary_inputs_are_not_doubted(save):
    assert not read_runs(save("Se,sigma,d_alpha,alpha,CL_target,dCL,CL\n1,2,3,4,5,6,7\n"), "CL").doubts


@pytest.mark.parametrize(
    "files",
    [
        ["x,Cp@0,Cp@1.0\n1,2,3\n4,5,6\n", "X,cp@0,Cp@0.5,Cp@1\n1,7,8,9\n"],
        ["x,Cp@0,Cp@1.0,Cp@0.5\n1,2,3,\n4,5,6,\n", "x,Cp@0,Cp@0.5,Cp@1.0\n1,7,8,9\n"],
        ["x,Cp@0,Cp@0.5,Cp@1.0,fidelity\n1,2,,3,0\n4,5,NaN,6,0\n1,7,8,9,1\n"],
    ],
)
def test_levels_on_different_grids(save, files):
    runs = read_runs(list(map(save, files)), curve="Cp@*")
    assert runs.schema.curves == {"Cp@*": ["Cp@0", "Cp@0.5", "Cp@1.0"]}
    assert_array_equal(runs.outputs, [[2, nan, 3], [5, nan, 6], [7, 8, 9]])
    assert (runs.failed, list(runs.inputs)) == ([], ["x"])


def test_a_first_level_with_labels_and_other_columns_is_not_taken_for_units(save):
    text = "m,fidelity,u1,u3,u0,u2,u4\n" + "a,low,1,2,,,\n" * 2 + "a,high,,,3,4,5\n" * 2
    assert read_runs(save(text), curve="u*").count_runs() == [2, 2]


def test_a_curve_fails_as_one_output(save):
    path = save("x,u[0],u[1],u[2],y\n1,2,3,4,5\n2,failed,,,6\n3,,,,\n4,1,,3,7\n")
    with pytest.warns(DataWarning) as warned:
        runs = read_runs(path, "y", curve="u[*]")
    assert runs.failed == [(0, 3, ["u[*]"]), (0, 4, ["y", "u[*]"])]
    assert (list(runs.outputs), runs.lost[0].rows.tolist()) == (["y", "u[0]", "u[1]", "u[2]"], [4])
    assert len(warned) == 3
    assert f"such as 'u[1]', in 1 of 3 runs ({path}, row 5)" in str(warned[0].message)


def test_a_failure_code_in_a_curve_draws_one_warning(save):
    rows = "".join(f"{i / 7},{i / 3},{i / 5 + 1}\n" for i in range(8))
    with pytest.warns(DataWarning, match=r"'u@\*' is -9999 in 1 of 9 runs.*row 10") as warned:
        read_runs(save(f"x,u@1,u@2\n{rows}2,-9999,-9999\n"), curve="u@*")
    assert len(warned) == 1


@pytest.mark.parametrize(("se", "errors"), [("u@*=u@*_se", [0.1, nan, 0.3]), ("u@*=u@3_se", [0.3] * 3)])
def test_the_standard_errors_of_a_curve(save, se, errors):
    path = save("x,u@1,u@2,u@3,u@1_se,u@3_se\n1,2,3,4,0.1,0.3\n")
    runs = read_runs(path, curve="u@*", se=se, ignore=[] if "*_se" in se else "u@1_se")
    assert_array_equal(runs.y_se, [errors])
    assert list(runs.inputs) == ["x"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"curve": "v@*"}, "matches no column.* The columns are"),
        ({"curve": "u@"}, r"such as 'u@\*'"),
        ({"curve": "u@a*"}, "needs at least two"),
        ({"outputs": "u@*"}, "A curve is named with --curve"),
        ({"outputs": "u@a", "curve": "u@*"}, "belongs to both the output"),
        ({"curve": ["u@*", "u*"]}, "belongs to both the curve"),
        ({"curve": "u@*", "gradient": TEMPLATE}, "gradient of a curve"),
        ({"curve": "u@*", "ignore": "d_*"}, "has no value at 'u@c'.*row 2.*coordinate"),
    ],
)
def test_bad_curves(save, flags, message):
    with pytest.raises((DataError, SettingsError), match=message):
        read_runs(save("x,u@a,u@b,u@c,d_u@a_d_x,fidelity\n1,2,3,,5,0\n1,2,3,4,5,1\n"), **flags)


def test_a_curve_in_a_file_of_its_own(save):
    runs = read_runs([save("x\n1\n2\n"), save("400,410,s\n3,4,1\n5,6,1\n")], curve="[0-9]*", se="s")
    assert_array_equal(runs.outputs, [[3, 4], [5, 6]])


def test_the_points_of_a_curve_do_not_count_as_inputs(save):
    values = np.arange(12 * 2500).reshape(12, -1) / 4
    text = "x," + ",".join(f"s@{k}" for k in range(2500)) + "\n"
    text += "".join(f"{k / 7}," + ",".join(map(str, row)) + "\n" for k, row in enumerate(values.tolist()))
    assert_array_equal(read_runs(save(text), curve="s@*", within_limits=True).outputs, values)


def test_held_out_curves_may_have_some_of_the_points_and_standard_errors(save):
    schema = read_runs(save("x,u@1,u@2,u@3,s\n1,2,3,4,0.5\n"), curve="u@*", se="s").schema
    found = read_test_runs(save("x,u@3.0,u@1,s\n1,5,6,0.25\n"), schema)
    assert_array_equal([found.outputs, found.y_se], [[[6, nan, 5]], [[0.25, nan, 0.25]]])
    assert read_test_runs(save("x,u@1\n1,5\n"), schema).y_se is None
    with pytest.warns(DataWarning, match="'u@1.5' is left out"), pytest.raises(DataError, match=r"no value .* 'u@\*'"):
        read_test_runs(save("x,u@1.5\n1,5\n"), schema)


@pytest.mark.parametrize(
    ("names", "found"),
    [
        (["S11@1.5GHz", "S11@2GHz"], [1.5, 2]),
        (["node-1", "node-2"], [1, 2]),
        (["u-1", "u1"], [-1, 1]),
        (["x.1", "x.10"], [1, 10]),
        (["p@1e-05", "p@.5", "p@-0,25"], [1e-5, 0.5, -0.25]),
        (["T@0.1,0.2", "T@0.3,0.2"], None),
    ],
)
def test_coordinates(names, found):
    assert coordinates(names) == found


@pytest.mark.parametrize("text", ["metal\nmild steel\nalloy\n", "metal;coat\n[-];\nmild steel;none\nalloy;zinc\n"])
def test_a_table_of_labels_alone(save, text):
    names = text.split()[0].split(";")
    assert read_table(save(text), names).text("metal") == ["mild steel", "alloy"]
