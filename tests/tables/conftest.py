"""Files for the readers to read."""

import openpyxl
import pytest


@pytest.fixture
def workbook(tmp_path):
    """Write a workbook with one sheet per keyword, from a list of rows."""

    def write(hidden=(), **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            sheet.sheet_state = "hidden" if name in hidden else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "runs.xlsx")
        return tmp_path / "runs.xlsx"

    return write
