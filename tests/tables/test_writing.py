"""Users' text stays text, in cells and in the names of files."""

import csv
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest

from mfgp_embed.tables import encode_file_names, read_table, write_csv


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
    write_csv(tmp_path / "b.csv", table.to_frame())
    assert cells(tmp_path / "b.csv") == cells(tmp_path / "a.csv")


def test_nan_is_an_empty_cell(tmp_path):
    write_csv(tmp_path / "out.csv", pd.DataFrame({"x": [0.1 + 0.2], "y": [np.nan], "n": [3]}))
    assert cells(tmp_path / "out.csv")[1] == ["0.30000000000000004", "", "3"]


def test_columns_pass_through_as_they_were_but_for_their_notation(save, tmp_path):
    table = read_table(save('id;case;x;f;note\n007;1D2;1,5;1,0D-03;"a; b"\n010;3D4;-2;2,0D+00;\n'))
    write_csv(tmp_path / "out.csv", table.to_frame())
    assert cells(tmp_path / "out.csv")[1:] == [
        ["007", "1D2", "1.5", "0.001", "a; b"],
        ["010", "3D4", "-2.0", "2.0", ""],
    ]


@pytest.mark.parametrize("name", ["L/D", "../../up", "a\\b", "C:x", "50%", "end.", "a\nb", "Höhe"])
def test_file_names_cannot_steer_a_path_and_decode_again(name):
    encoded = encode_file_names([name])[name]
    assert not set(encoded) & set("/\\:\n")
    assert unquote(encoded) == name


def test_file_names_are_short_and_differ_on_any_file_system():
    names = ["cd", "CD", "L/D", "L%2FD", "é" * 300, "é" * 301]
    encoded = encode_file_names(names).values()
    assert len({text.casefold() for text in encoded}) == len(names)
    assert max(len(text.encode()) for text in encoded) <= 150
