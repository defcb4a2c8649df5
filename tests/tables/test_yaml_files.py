"""YAML as people mean it."""

import pytest

from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.tables import format_yaml, read_yaml


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 0.001),
        ("-1E3", -1000.0),
        ("12", 12),
        ("'1e-3'", "1e-3"),
        ("NO", "NO"),
        ("010", "010"),
        ("1_2", "1_2"),
        ("1:30", "1:30"),
        ("2024-05-01", "2024-05-01"),
        ("false", False),
        ("", None),
    ],
)
def test_scalars(save, text, value):
    read = read_yaml(save(f"key: {text}\n"))["key"]
    assert (read, type(read)) == (value, type(value))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_encodings(save, encoding):
    assert read_yaml(save("output: Höhe\r\ndim:\u00a02\r\n", encoding)) == {"output": "Höhe", "dim": 2}


def test_a_code_page_draws_a_warning(save):
    with pytest.warns(DataWarning, match="1252"):
        assert read_yaml(save("output: Höhe\n", "cp1252")) == {"output": "Höhe"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("- a\n", "key: value"),
        ("dim: 1\ndim: 2\n", "line 2: found duplicate key .dim"),
        ("output:\n\t- a\n", "line 2.*not tabs"),
        ('runs: "C:\\users\\runs.csv"\n', "single quotes"),
        ("dim: !!float two\n", "not valid YAML"),
        ("dim: !!python/name:os.getcwd\n", "could not determine a constructor"),
    ],
)
def test_faults(save, text, message):
    with pytest.raises(DataError, match=message):
        read_yaml(save(text))


def test_what_is_written_reads_back(save):
    content = {"names": ["1e-3", "no", "010", "L/D", "a: b", "Höhe", ""], "tiny": 1e-7, "none": None}
    assert read_yaml(save(format_yaml(content))) == content


def test_a_config_copied_with_its_markdown_fence(save):
    assert read_yaml(save("```yaml\r\ndim: 2\r\n```\r\n")) == {"dim": 2}
