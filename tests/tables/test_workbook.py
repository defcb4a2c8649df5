"""Tables in xlsx workbooks."""

import datetime
import zipfile

import pytest

from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.tables import read_runs, read_table

pytestmark = pytest.mark.filterwarnings("error")

ROWS = [["span", "fidelity", "drag"], [1.234, 1, 1e-30], [1 / 3, 1, 2], [-2000, 2, 0.1]]


def test_stored_numbers_keep_every_digit_under_a_title_and_units(workbook):
    rows = [["Study"], [], [None, *ROWS[0]], [None, "m", None, "N"], *([None, *row] for row in ROWS[1:])]
    runs = read_runs(workbook(runs=rows), "Drag")
    assert runs.inputs.to_dict("list") == {"span": [1.234, 1 / 3, -2000]}
    assert runs.outputs["drag"].tolist() == [1e-30, 2, 0.1]
    assert [runs.levels[k] for k in runs.index] == [1, 1, 2]


def test_the_content_decides_and_not_the_name(workbook, save):
    assert len(read_table(save(workbook(runs=ROWS).read_bytes()))) == 3


def test_text_with_a_decimal_comma_leaves_stored_numbers_alone(workbook):
    runs = read_runs(workbook(runs=[*ROWS, ["2,5", 1, "0,5"]]), "drag")
    assert runs.inputs["span"].tolist() == [1.234, 1 / 3, -2000, 2.5]


def test_an_error_cell_is_a_failed_run(workbook):
    with pytest.warns(DataWarning, match="row 5"):
        assert len(read_runs(workbook(runs=[*ROWS, [4, 1, "#N/A"]]), "drag").inputs) == 3


@pytest.mark.parametrize("cell", [datetime.date(2024, 5, 1), True, "#DIV/0!", "=1+1"])
def test_an_input_that_is_not_a_stored_number_is_refused(workbook, cell):
    with pytest.raises(DataError, match="row 5, column 'span'"):
        read_runs(workbook(runs=[*ROWS, [cell, 1, 3]]), "drag")


def test_the_sheet_with_the_table_is_found(workbook):
    path = workbook(notes=[["mesh", 3]], runs=ROWS, old=ROWS[:2], hidden=["old"])
    assert len(read_runs(path, "drag").inputs) == 3


def test_a_choice_of_sheets_is_the_users(workbook):
    path = workbook(first=ROWS, second=ROWS[:2])
    with pytest.raises(DataError, match=r"'first', 'second'\. Choose one with --sheet"):
        read_runs(path, "drag")
    with pytest.raises(DataError, match="Did you mean 'second'"):
        read_runs(path, "drag", sheet="secnod")
    assert len(read_runs(path, "drag", sheet="SECOND").inputs) == 1


def test_damaged_and_foreign_files(workbook, save, tmp_path):
    with pytest.raises(DataError, match="is damaged"):
        read_table(save(workbook(runs=ROWS).read_bytes()[:-200]))
    with pytest.raises(DataError, match="old or password-protected"):
        read_table(save(b"\xd0\xcf\x11\xe0" + bytes(100)))
    with zipfile.ZipFile(tmp_path / "runs.zip", "w") as archive:
        archive.writestr("runs.csv", "x,y\n1,2\n")
    with pytest.raises(DataError, match="not an xlsx workbook"):
        read_table(tmp_path / "runs.zip")
