"""Any table, saved in any form, reads back exactly."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mfgp_embed.errors import DataError
from mfgp_embed.tables import read_table, write_csv

NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-9999, 9999).map(lambda n: n / 1000)
WORDS = st.from_regex(r"[a-zA-Zöµ][a-z_/]{0,5}\d", fullmatch=True)
TEXT = st.text("abmN1 é=+-@'\",;|#/%", min_size=1, max_size=6).map(str.strip).filter(lambda t: set(t) & set("abmNé"))


@st.composite
def frames(draw, names):
    columns = draw(st.lists(names, min_size=1, max_size=5, unique=True))
    row = st.lists(NUMBERS, min_size=len(columns), max_size=len(columns))
    return pd.DataFrame(draw(st.lists(row, min_size=1, max_size=6)), columns=columns)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("round_trips") / "table.csv"


@settings(max_examples=60)
@given(frames(TEXT))
def test_what_is_written_reads_back(path, frame):
    write_csv(path, frame)
    table = read_table(path, list(frame))
    assert list(table.names) == list(frame)
    np.testing.assert_array_equal(table.numbers(list(frame)), frame)


@settings(max_examples=80)
@given(
    frame=frames(WORDS),
    separator=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    exponent=st.sampled_from("eED"),
    title=st.sampled_from(["", "Wing study\n", "# solver 4.2\n\n"]),
    newline=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_dialect_reads_back(path, frame, separator, decimal, exponent, title, newline, encoding):
    rows = [[repr(v).replace(".", decimal).replace("e", exponent) for v in row] for row in frame.to_numpy().tolist()]
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=newline).writerows([list(frame), *rows])
    path.write_bytes((title + text.getvalue()).encode(encoding))
    np.testing.assert_array_equal(read_numbers(path, list(frame), decimal), frame)


def read_numbers(path, names, decimal):
    """Give the decimal mark only if the reader asks for it."""
    try:
        return read_table(path, names).numbers(names)
    except DataError as error:
        if decimal == "." or "--decimal" not in str(error):
            raise
    return read_table(path, names, decimal=decimal).numbers(names)
