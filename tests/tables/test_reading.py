"""Every way to save one table gives its numbers, or a message that names the cause."""

import codecs

import numpy as np
import pytest

from mfgp_embed.errors import DataError, DataWarning, SettingsError
from mfgp_embed.tables import read_runs, read_table

pytestmark = pytest.mark.filterwarnings("error")

HEADER = "span,mach,drag\n"
BODY = "1.5,0.25,0.001\n2,-0.5,12.5\n3.25,0.75,-4\n"
CLEAN = HEADER + BODY
NUMBERS = [[1.5, 0.25, 0.001], [2, -0.5, 12.5], [3.25, 0.75, -4]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    "clean": CLEAN,
    "no last newline": CLEAN.strip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "ctrl-z": CLEAN + "\x1a",
    "colours": CLEAN.replace("span", "\x1b[1;32mspan\x1b[0m"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", "  "),
    "quoted decimal commas": HEADER + '"1,5","0,25","0,001"\n2,"-0,5","12,5"\n"3,25","0,75",-4\n',
    "declared separator": "sep=;\n" + EUROPEAN,
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "aligned": "  span   mach   drag\n   1.5   0.25  0.001\n     2   -0.5   12.5\n  3.25   0.75     -4\n",
    "hash header": "# " + CLEAN.replace(",", " "),
    "hash header with commas": "#" + CLEAN,
    "solver log": "# solver 4.2, 3 runs\n# made on Monday\n# span mach drag\n" + BODY.replace(",", "\t") + "# done\n",
    "hash header and hash units": "# span mach drag\n# m - N\n" + BODY.replace(",", " "),
    "rule under header": "span mach drag\n---- ---- ----\n" + BODY.replace(",", " "),
    "fortran": HEADER + "1.5D+00,2.5d-01,1.0D-03\n2.D0,-.5D0,0.125E+02\n3.25,0.75,-4.0D+000\n",
    "signs": HEADER + "+1.5,.25,1e-3\n2.,\u22120.5,12.5\n3.25,0.75,\u22124\n",
    "title": "Wing study\n\n" + CLEAN,
    "padded title": "Wing study 2024,,\n,,\n" + CLEAN,
    "title as wide as the table": "Wing study, by Ann, second try\n" + CLEAN,
    "key and value above": "Reynolds,3e6\nalpha,2.5\n" + CLEAN,
    "title with commas over semicolons": "Wing, tail, and body\n" + EUROPEAN,
    "units": HEADER + "m,-,N\n" + BODY,
    "bracketed units": HEADER + "[m],[1],(kg m/s2)\n" + BODY,
    "sparse units": HEADER + "m,,\n" + BODY,
    "title and units": "Study\n" + HEADER + "m,1,kN\n" + BODY,
    "title with commas over spaces": "Wing study 2024, try 3\n" + CLEAN.replace(",", "   "),
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "empty columns": "".join(f",{line.replace(',', ',,')},,\n" for line in CLEAN.splitlines()),
    "trailing separator in the rows": HEADER + BODY.replace("\n", ",\n"),
    "trailing separator in the header": HEADER.replace("\n", ",\n") + BODY,
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \u00a0\n"),
    "pandas index": ",span,mach,drag\n0,1.5,0.25,0.001\n1,2,-0.5,12.5\n2,3.25,0.75,-4\n",
    "pandas index saved twice": ",Unnamed: 0,span,mach,drag\n0,7,1.5,0.25,0.001\n1,3,2,-0.5,12.5\n2,9,3.25,0.75,-4\n",
    "named rows": ",span,mach,drag\na,1.5,0.25,0.001\nb,2,-0.5,12.5\nc,3.25,0.75,-4\n",
}


def numbers(runs):
    return np.hstack([runs.inputs, runs.outputs]).tolist()


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_numbers(save, form):
    runs = read_runs(save(FORMS[form]), " DRAG")
    assert (list(runs.inputs), list(runs.outputs)) == (["span", "mach"], ["drag"])
    assert numbers(runs) == NUMBERS


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
    ],
)
def test_unicode_encodings(save, mark, encoding):
    runs = read_runs(save(mark + CLEAN.replace("span", "Höhe").encode(encoding)), "drag")
    assert list(runs.inputs) == ["Höhe", "mach"]
    assert numbers(runs) == NUMBERS


@pytest.mark.parametrize(("name", "encoding"), [("Höhe °", "cp1252"), ("размах крыла", "cp1251"), ("翼展", "gbk")])
def test_a_code_page_is_guessed_aloud_or_given(save, name, encoding):
    path = save(CLEAN.replace("span", name), encoding)
    with pytest.warns(DataWarning, match="not UTF-8.*--encoding"):
        guessed = read_runs(path, "drag")
    assert numbers(guessed) == NUMBERS
    assert encoding != "cp1252" or name in guessed.inputs
    assert list(read_runs(path, "drag", encoding=encoding).inputs) == [name, "mach"]


@pytest.mark.parametrize("encoding", ["klingon", "base64", "undefined", "a\0b"])
def test_unknown_encoding(save, encoding):
    with pytest.raises(SettingsError, match="Unknown encoding"):
        read_table(save(CLEAN), encoding=encoding)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        (BODY, "no column 'drag'. It has no header.*'column_3'.*--columns"),
        ("span,span,drag\n" + BODY, "more than one column is called 'span'"),
        ("span,,drag\n" + BODY, "after 'span' has numbers, such as 0.25, but no name"),
        (CLEAN + "1,2\n", "row 5 has 2 cells, but the header has 3"),
        (CLEAN + "1,5,2,3\n", "row 5 has 4 cells, but the header has 3"),
        (CLEAN.replace(",", " ") + "1   3\n", "row 5 has 2 cells"),
        (CLEAN.replace("2,", '"2,', 1), "row 3: a quotation mark is not closed"),
        (CLEAN.replace("-0.5", ""), "row 3, column 'mach': the value is missing"),
        (CLEAN.replace("-0.5", "NaN"), "row 3, column 'mach': 'NaN' is not a finite number"),
        (CLEAN.replace("-0.5", "1e999"), "row 3, column 'mach': '1e999' is not a finite number"),
        (CLEAN.replace("-0.5", "1_0"), "row 3, column 'mach': '1_0' is not a number"),
        (CLEAN.replace("-0.5", "2024-100"), "row 3, column 'mach': '2024-100' is not a number"),
        (CLEAN.replace("12.5", "12.5 N"), "row 3, column 'drag': '12.5 N' is not a number"),
        (CLEAN.replace("1.5,0.25", "wide,fast"), "row 2, column 'span': 'wide' is not a number"),
        (HEADER + "1 m,2 m,3 N\n" + BODY, "row 2, column 'drag': '3 N' is not a number"),
        (CLEAN + "mach,span,drag\n" + BODY, "row 5 repeats the header with its columns in another order"),
        ("Title\n\n" + CLEAN.replace("-0.5", "x"), "row 5, column 'mach'"),
        (EUROPEAN.replace("12,5", "12.5"), "row 3, column 'drag': '12.5' does not have the decimal mark"),
        (EUROPEAN.replace("\n2;", "\n2.000;"), "'2.000' could be 2 or 2000"),
        ("span;drag\n1,234;2\n5,678;3\n", "'1,234' could be 1234 or 1.234. Give the decimal mark with --decimal"),
        (bytes(range(256)) * 4, "is not utf-8 text.*--encoding"),
        (b"\xff\xfes\x00p", "is not utf-16 text"),
    ],
)
def test_a_fault_is_named_with_its_place(save, content, message):
    path = save(content)
    with pytest.raises(DataError, match=message) as caught:
        read_runs(path, "drag")
    assert str(path) in str(caught.value)


@pytest.mark.parametrize(("decimal", "expected"), [(",", [1.234, 5.678]), (".", [1234, 5678])])
def test_the_decimal_mark_settles_an_ambiguous_table(save, decimal, expected):
    runs = read_runs(save("span;drag\n1,234;2\n5,678;3\n"), "drag", decimal=decimal)
    assert runs.inputs["span"].tolist() == expected


@pytest.mark.parametrize("cells", [("1,234.5", "2,000"), ("1.234,5", "2.000"), ("1 234,5", "2 000")])
def test_thousands_are_read_where_the_column_shows_them(save, cells):
    runs = read_runs(save("span;drag\n{};1\n{};2\n".format(*cells)), "drag")
    assert runs.inputs["span"].tolist() == [1234.5, 2000]


def test_fortran_exponents_of_three_digits_have_no_letter(save):
    runs = read_runs(save("x drag\n-0.1250-105 0.2500+101\n"), "drag")
    assert numbers(runs) == [[-0.125e-105, 0.25e101]]


def test_a_failed_first_run_is_not_taken_for_units(save):
    with pytest.warns(DataWarning, match="1 of 4 runs"):
        runs = read_runs(save(HEADER + "1,1,-\n" + BODY), "drag")
    assert [run.row for run in runs.failed] == [2]


@pytest.mark.parametrize(("text", "columns"), [("x,y\nA1,\nB,2\nB,3\n", None), ("Study\n1.5,-\n1,2\n3,4\n", "xy")])
def test_a_failed_first_run_is_taken_neither_for_units_nor_for_a_title(save, text, columns):
    with pytest.warns(DataWarning, match="1 of 3 runs"):
        assert read_runs(save(text), "y", columns=columns).failed == [(0, 2, ["y"])]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER + "metres,ratio,newtons\n" + BODY, "row 2 holds no numbers"),
        (CLEAN + "#4,5,6\n", r"skipped as comments \(5\)"),
        (HEADER + "#4,5,6\n" + BODY, r"skipped as comments \(2\)"),
        (HEADER + "".join(f"{i},{line}\n" for i, line in enumerate(BODY.split(), 1)), "taken for an index"),
        ("span,mach,drag,note\n" + BODY.replace("\n", ",\n"), "'note' is empty"),
    ],
)
def test_what_is_passed_over_on_a_guess_draws_a_warning(save, content, message):
    with pytest.warns(DataWarning, match=message):
        assert numbers(read_runs(save(content), "drag")) == NUMBERS


def test_spaces_in_labels_and_dates_do_not_outweigh_the_separator(save):
    table = read_table(save("made | case | y\n2024-01-05 10:00 | run 7 | 1,5\n2024-01-06 10:00 | run 8 | 2,5\n"), ["y"])
    assert (table.text("case"), table.text("y")) == (["run 7", "run 8"], ["1.5", "2.5"])


@pytest.mark.parametrize(
    ("text", "names", "row"),
    [
        ("T (K, avg);x;y\nrun 7;ok, fine;steel\n", ["T (K, avg)", "x", "y"], ["run 7", "ok, fine", "steel"]),
        ("% T (K, avg)\tf(a,b)\nok, fine\tmild steel\t\n", ["T (K, avg)", "f(a,b)"], ["ok, fine", "mild steel"]),
        ('"T (K, avg)"\n26,78\n87,57\n', ["T (K, avg)"], ["26.78"]),
        ('"wing span" "T (K, avg)"\n-0.5,85\n47.5,78\n', ["wing span", "T (K, avg)"], ["-0.5", "85"]),
        ("a f(a,b)\nalloy 7,5\nsteel 9,25\n", ["a", "f(a,b)"], ["alloy", "7.5"]),
        ('% "x [m]"\t"T (K, avg)"\n56.5, 79\n58.5, 34\n', ["x [m]", "T (K, avg)"], ["56.5", "79"]),
    ],
)
def test_a_comma_in_a_name_is_no_separator(save, text, names, row):
    table = read_table(save(text), names[-1:])
    assert (list(table.names), [table.text(name)[0] for name in names]) == (names, row)


@pytest.mark.parametrize("expect", [[], ["u@*"], ["u@1"]])
def test_numbers_within_a_label_do_not_outweigh_the_separator(save, expect):
    assert read_table(save("layup\tu@1\n0 45 90\t1.5\n0 90\t2.5\n"), expect).text("layup") == ["0 45 90", "0 90"]


@pytest.mark.parametrize("name", ["wing span", "T (K, avg)"])
def test_one_column_with_decimal_commas_is_not_split_unasked(save, name):
    path = save(f"{name}\n26,78\n87,5\n")
    with pytest.raises(DataError, match=r"may have one column or two, since '87,5' may be one number.*--decimal"):
        read_table(path)
    for table in (read_table(path, decimal=","), read_table(path, [name])):
        assert table.numbers(table.names).to_dict("list") == {name: [26.78, 87.5]}
    assert read_table(path, decimal=".").cells.shape == (2, 2)


@pytest.mark.parametrize("header", ["a,b", "a,b,", "a,b\n# made by the solver", "Wing study\na,b"])
def test_a_header_with_a_comma_shows_two_columns_of_whole_numbers(save, header):
    assert read_table(save(f"{header}\n26,78\n87,5\n"), decimal=",").text("b") == ["78", "5"]


@pytest.mark.parametrize("expect", [[], ["u@*"]])
@pytest.mark.parametrize("header", ["m,u@1", "# m,u@1", "m,u@1\n[kg],[m]"])
def test_a_title_is_not_split_to_serve_as_the_header(save, header, expect):
    assert read_table(save(f"Wing study\n{header}\n1.5,2\n2.5,3\n"), expect).names == ("m", "u@1")


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("Wing study\n# h\n33\n", None),
        ("Wing study 2024, try 3\n\n#z,x\n35.1,77\n", None),
        ("%C  mach\n-3.5  73.8\n", None),
        ("Wing study\n43\n76\n", ["h"]),
    ],
)
def test_a_header_that_no_expected_name_confirms_is_named_if_it_is_in_doubt(save, text, columns):
    with pytest.warns(DataWarning, match=r"row \d is taken for the header, with '.*remove any titles"):
        read_table(save(text), columns=columns)


def test_a_title_with_a_number_above_one_column_of_numbers(save):
    table = read_table(save("Reynolds 3e6\nmetal y\nsteel 22,5\nalloy 43,25\n"), ["y"])
    assert (table.text("metal"), table.text("y")) == (["steel", "alloy"], ["22.5", "43.25"])


def test_names_that_are_numbers(save):
    runs = read_runs(save("0,1,drag\n" + BODY), "drag")
    assert list(runs.inputs) == ["0", "1"]
    assert numbers(runs) == NUMBERS


def test_units_stay_with_their_names_in_aligned_text(save):
    runs = read_runs(save("span [m]  mach  drag (N)\n" + BODY.replace(",", "  ")), "drag (N)")
    assert list(runs.inputs) == ["span [m]", "mach"]


def test_rows_are_numbered_as_an_editor_shows_them(save):
    table = read_table(save('x,note\n1,"two\nlines"\n\n2,b\n'))
    assert table.rows.tolist() == [2, 5]
    assert table.text("note") == ["two\nlines", "b"]


def test_rows_far_below_the_header_are_read_and_checked(save):
    body = "".join(f"{i / 8},{-i}\n" for i in range(3000))
    assert read_table(save("x,y\n" + body)).numbers(["x"])["x"].tolist() == [i / 8 for i in range(3000)]
    with pytest.raises(DataError, match="row 3002, column 'x'"):
        read_table(save("x,y\n" + body + '"1,5",2\n')).numbers(["x", "y"])
