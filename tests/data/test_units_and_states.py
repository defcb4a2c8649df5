"""No column changes its meaning unseen: units, and the states of trials."""

import pandas as pd
import pytest

from mfgp_embed.data.arrays import check_arguments
from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.tables import read_runs, read_table, read_test_runs

pytestmark = pytest.mark.filterwarnings("error")

BODY = "1.5,9\n2.5,12\n"
TRIALS = """number,value,datetime_start,duration,params_a,state
0,1.5,2024-01-01 01:31:00,0 days 00:04:26,0.25,COMPLETE
1,2.5,2024-01-01 01:41:00,0 days 00:04:27,0.5,PRUNED
2,3.5,2024-01-01 01:51:00,0 days 00:04:28,0.75,COMPLETE
3,,2024-01-01 02:01:00,0 days 00:04:29,0.125,FAIL
"""
AX = """trial_index,arm_name,trial_status,generation_method,value,params_a
0,0_0,COMPLETED,Sobol,1.5,0.25
1,1_0,EARLY_STOPPED,Sobol,2.5,0.5
2,2_0,COMPLETED,BoTorch,3.5,0.75
3,3_0,ABANDONED,BoTorch,,0.125
"""


@pytest.mark.parametrize("row", ["[mm],[N]", "mm,N", "# (mm),(N)"])
def test_units_are_kept(save, row):
    assert read_runs(save(f"span,lift\n{row}\n{BODY}"), "lift").schema.units == {"span": "mm", "lift": "N"}


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("span,lift\n[mm],[N]", "Span,lift\n[m],[N]", "'span' in 'm', but .* in 'mm'"),
        ("span,lift\nm,mN", "span,lift\nm,MN", "'lift' in 'MN', but .* in 'mN'"),
        ("span [mm],lift", "span [m],lift", "'span' in 'm', but .* in 'mm'"),
        ("span,lift\nmm,N", "span (m),lift", "'span' in 'm', but .* in 'mm'"),
    ],
)
def test_two_units_for_one_column_are_refused(save, first, second, message):
    paths = [save(f"{header}\n{BODY}") for header in (first, second)]
    with pytest.raises(DataError, match=message):
        read_runs(paths, "lift")
    schema = read_runs(paths[0], "lift").schema
    with pytest.raises(DataError, match=message):
        read_test_runs(paths[1], schema)
    if "span" in message:
        with pytest.raises(DataError, match=message):
            schema.read(read_table(paths[1]), 0)


@pytest.mark.parametrize("row", ["[deg],[kg m^2]\n", "°,kg*m²\n", "-,-\n", ""])
def test_one_unit_in_another_spelling_or_not_stated(save, row):
    paths = [save(f"angle,inertia\ndeg,kg m2\n{BODY}"), save(f"angle,inertia\n{row}{BODY}")]
    assert read_runs(paths, "inertia").schema.units == {"angle": "deg", "inertia": "kg m2"}


@pytest.mark.parametrize(("text", "ignore"), [(TRIALS, []), (TRIALS, ["state"]), (AX, [])])
def test_unfinished_trials_are_left_out_with_their_bookkeeping(save, text, ignore):
    with pytest.warns(DataWarning, match="no value in 2 of 4"), pytest.warns(DataWarning, match=r"in 1 runs .*row 3"):
        runs = read_runs(save(text), "value", ignore=ignore)
    assert (runs.inputs.to_dict("list"), runs.outputs["value"].tolist()) == ({"params_a": [0.25, 0.75]}, [1.5, 3.5])
    with pytest.warns(DataWarning):
        assert read_test_runs(save(text), runs.schema).outputs["value"].tolist() == [1.5, 3.5]


def test_a_state_may_be_an_input(save):
    assert list(read_runs(save("state,y\nrunning,1\nstopped,2\n"), "y").inputs) == ["state"]
    assert len(read_runs(save("state,y\nok,1\nfailed,2\n"), "y", categorical="state").inputs) == 2


def test_states_are_no_input_in_python_either():
    with pytest.raises(DataError, match="column 'state' holds the runs' states"):
        check_arguments(pd.DataFrame({"a": [1, 2], "state": ["COMPLETE", "PRUNED"]}), [1, 2])
