"""Users' text stays text, in cells and in the names of files."""

import codecs
import csv
import re
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest

from mfgp_embed.tables import read_table, write_csv
from mfgp_embed.tables.writing import encode_file_names


def cells(path):
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.reader(stream))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-1+2", "@SUM(A1)", "\t=1", "-e"])
def test_a_formula_is_written_as_text(tmp_path, text):
    write_csv(tmp_path / "out.csv", pd.DataFrame({text: [text], "x": [-1.5]}))
    assert cells(tmp_path / "out.csv") == [[f"'{text}", "x"], [f"'{text}", "-1.5"]]


def test_escaped_names_read_back_and_are_not_escaped_twice(tmp_path):
    write_csv(tmp_path / "a.csv", pd.DataFrame({"-Cp": [1.0], "note": ["=A1"]}))
    table = read_table(tmp_path / "a.csv")
    assert (table.names, table.text("note")) == (("-Cp", "note"), ["=A1"])
    write_csv(tmp_path / "b.csv", pd.DataFrame({name: table.text(name) for name in table.names}).astype({"-Cp": float}))
    assert cells(tmp_path / "b.csv") == cells(tmp_path / "a.csv")


def test_nan_is_an_empty_cell(tmp_path):
    write_csv(tmp_path / "out.csv", pd.DataFrame({"x": [0.1 + 0.2], "y": [np.nan], "n": [3]}))
    assert cells(tmp_path / "out.csv")[1] == ["0.30000000000000004", "", "3"]


def test_columns_pass_through_as_they_were_but_for_their_notation(save, tmp_path):
    table = read_table(save('id;case;x;f;note\n007;1D2;1,5;1,0D-03;"a; b"\n010;3D4;-2;2,0D+00;\n'))
    write_csv(tmp_path / "out.csv", table.cells)
    assert cells(tmp_path / "out.csv")[1:] == [
        ["007", "1D2", "1.5", "0.001", "a; b"],
        ["010", "3D4", "-2.0", "2.0", ""],
    ]


@pytest.mark.parametrize("name", ["L/D", "../../up", "a\\b", "C:x", "50%", "end.", "a\nb", "Höhe"])
def test_file_names_cannot_steer_a_path_and_decode_again(name):
    [encoded] = encode_file_names([name])
    assert not set(encoded) & set("/\\:\n")
    assert unquote(encoded) == name


def test_file_names_are_short_and_differ_on_any_file_system():
    names = ["cd", "CD", "L/D", "L%2FD", "é" * 300, "é" * 301]
    encoded = encode_file_names(names)
    assert len({text.casefold() for text in encoded}) == len(names)
    assert max(len(text.encode()) for text in encoded) <= 150


@pytest.mark.parametrize(
    "text", ["a;=1+1", "a; @b", 'a;"+1', "a\t=1", "a\n-b", "\uff1d1+1", "\uff20a", "a;'=1", ";;=1"]
)
def test_no_piece_of_a_text_starts_a_formula_wherever_a_spreadsheet_splits_it(tmp_path, text):
    write_csv(tmp_path / "out.csv", pd.DataFrame({"x": [1.5], "note": [text]}))
    pieces = re.split(r"[,;\t\n]", (tmp_path / "out.csv").read_text(encoding="utf-8-sig"))
    assert not any(piece.lstrip('" ').startswith(tuple("=+-@\uff1d\uff20")) for piece in pieces)
    assert read_table(tmp_path / "out.csv", ["x", "note"]).text("note") == [text]


@pytest.mark.parametrize(("name", "note", "marked"), [("x", "a", False), ("Höhe", "a", True), ("x", "翼", True)])
@pytest.mark.parametrize("encoding", ["cp1251", "utf-16"])
def test_a_written_table_reads_back_under_the_flags_of_the_users_own(tmp_path, name, note, marked, encoding):
    frame = pd.DataFrame({name: [0.1 + 0.2, 2.0], "b": [1.125, 2.375], "note": note})
    write_csv(tmp_path / "out.csv", frame)
    assert (tmp_path / "out.csv").read_bytes().startswith(codecs.BOM_UTF8) == marked
    table = read_table(tmp_path / "out.csv", [name], encoding=encoding, decimal=",")
    np.testing.assert_array_equal(table.numbers([name, "b"]), frame[[name, "b"]])
    assert table.text("note") == [note] * 2


def test_outputs_may_be_filled_in_with_decimal_commas(save):
    table = read_table(save('x,n,y\n0.25,1.234,"1,5"\n0.5,2.000,"2,125"\n'), decimal=",")
    assert table.numbers(["x", "n", "y"]).to_numpy().tolist() == [[0.25, 1234, 1.5], [0.5, 2000, 2.125]]
