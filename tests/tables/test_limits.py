"""Oversized files are refused, by a limit that the message states."""

import openpyxl
import pytest

from mfgp_embed.errors import DataError
from mfgp_embed.tables import read_table, read_yaml


@pytest.mark.parametrize(("read", "megabytes"), [(read_table, 2048), (read_yaml, 1)])
def test_a_large_file_is_refused_unread(tmp_path, read, megabytes):
    with (tmp_path / "large").open("wb") as stream:
        stream.truncate((megabytes << 20) + 1)
    with pytest.raises(DataError, match=f"limit of {megabytes:,} MB"):
        read(tmp_path / "large")


@pytest.mark.parametrize(
    ("piece", "count", "message"),
    [
        ("x", 1_000_001, "1,000,000 characters"),
        ("1,", 16_385, "16,384 columns"),
        ("\n", 20_000_001, "20,000,000 lines"),
    ],
)
def test_text_limits(save, piece, count, message):
    with pytest.raises(DataError, match=f"limit of {message}"):
        read_table(save(piece * count))


def test_too_many_cells(save, monkeypatch):
    monkeypatch.setattr("mfgp_embed.tables.reading.MAX_CELLS", 10)
    with pytest.raises(DataError, match="limit of 10 cells"):
        read_table(save("x,y\n" + "1,2\n" * 6))


def test_a_stray_cell_far_from_the_table(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "x", 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(DataError, match="limit of 20,000,000 cells"):
        read_table(tmp_path / "far.xlsx")


def test_a_workbook_that_unpacks_too_far(workbook, monkeypatch):
    monkeypatch.setattr("mfgp_embed.tables.workbook.MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(DataError, match="unpacks to more than the limit"):
        read_table(workbook(runs=[["x"], [1]]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: " + "[" * 100_000, "deeper than the limit of 20"),
        ("a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(30)), "deeper than the limit"),
        ("a0: &a0 1\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 10}]\n" for i in range(9)), "100,000 values"),
        ("a: &a [*a]", "refers to itself"),
    ],
    ids=["brackets", "chained aliases", "multiplied aliases", "cycle"],
)
def test_yaml_limits(save, text, message):
    with pytest.raises(DataError, match=message):
        read_yaml(save(text))
