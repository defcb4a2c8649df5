"""Oversized files are refused, by a limit that the message states."""

import tracemalloc
import zipfile

import openpyxl
import pytest

from mfgp_embed.data.limits import LIMITS
from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.tables import read_runs, read_table, read_yaml


@pytest.mark.parametrize(("read", "megabytes"), [(read_table, 2048), (read_yaml, 1)])
def test_a_large_file_is_refused_unread(tmp_path, read, megabytes):
    with (tmp_path / "large").open("wb") as stream:
        stream.truncate((megabytes << 20) + 1)
    with pytest.raises(DataError, match=f"limit of {megabytes:,} MB"):
        read(tmp_path / "large")


@pytest.mark.parametrize(
    ("piece", "count", "message"),
    [
        ("x", 1_000_001, "characters in a line, and the limit is 1,000,000"),
        ("1,", 32_769, "columns, and the limit is 32,768"),
        ("\n", 20_000_001, "lines, and the limit is 20,000,000"),
    ],
)
def test_text_limits(save, piece, count, message):
    with pytest.raises(DataError, match=message):
        read_table(save(piece * count))


def test_too_many_cells(save, monkeypatch):
    monkeypatch.setitem(LIMITS, "cells", (10, ""))
    with pytest.raises(DataError, match="cells, and the limit is 10"):
        read_table(save("x,y\n" + "1,2\n" * 6))


def test_a_stray_cell_far_from_the_table(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "x", 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(DataError, match="stored values, and the limit is 20,000,000"):
        read_table(tmp_path / "far.xlsx")


def test_a_workbook_that_unpacks_too_far(workbook, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes unpacked", (1000, ""))
    with pytest.raises(DataError, match="bytes unpacked, and the limit is 1,000"):
        read_table(workbook(runs=[["x"], [1]]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: " + "[" * 100, "maximum depth"),
        ("a0: &a0 1\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 10}]\n" for i in range(9)), "limit is 100,000"),
        ("a: &a [*a]", "limit is 100,000"),
    ],
    ids=["brackets", "multiplied aliases", "cycle"],
)
def test_yaml_limits(save, text, message):
    with pytest.raises(DataError, match=message):
        read_yaml(save(text))


def test_memory_follows_the_size_of_the_file(save):
    path = save("x,y\n1,2\n")
    tracemalloc.start()
    try:
        read_table(path)
        assert tracemalloc.get_traced_memory()[1] < 10 << 20
    finally:
        tracemalloc.stop()


def test_cells_without_a_reference_count_towards_the_extent(workbook, tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "stored values", (20_000, ""))
    rows = '<row r="1">' + "<c/>" * 999 + '<c><v>1</v></c></row><row r="30"/><row><c><v>1</v></c></row>'
    with zipfile.ZipFile(workbook(runs=[["x"]])) as book, zipfile.ZipFile(tmp_path / "far.xlsx", "w") as far:
        for name in book.namelist():
            sheet = f"<worksheet><sheetData>{rows}</sheetData></worksheet>"
            far.writestr(name, sheet if name.endswith("sheet1.xml") else book.read(name))
    with pytest.raises(DataError, match="stored values, and the limit is 20,000"):
        read_table(tmp_path / "far.xlsx")


def test_reading_for_a_fit_stops_at_the_first_run_too_many(save, workbook, monkeypatch):
    monkeypatch.setitem(LIMITS, "runs", (3, ""))
    text = "x,y\n1.5,1\n2.5,failed\n3.5,2\n4.5,3\n"
    with pytest.warns(DataWarning, match="no value"):
        assert len(read_runs(save(text), "y", within_limits=True).inputs) == 3
    with pytest.warns(DataWarning, match="no value"):
        assert len(read_runs(save(text.replace("failed", "-99")), "y", failed_value=-99, within_limits=True).index) == 3
    with pytest.raises(DataError, match="at least 4 runs, and the limit is 3"):
        read_runs(workbook(runs=[["x", "y"], *[[1, 2]] * 9]), "y", failed_value=-99, within_limits=True)
    with pytest.raises(DataError, match="at least 4 runs, and the limit is 3"):
        read_runs(save(text + "5.5,4\na row,that is,never read\n"), "y", within_limits=True)
