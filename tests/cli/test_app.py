"""The program as a whole: help, start-up and usage faults."""

import subprocess
import sys

import pytest

from mfgp_embed import __version__
from mfgp_embed.cli.app import COMMANDS


def imports(*words):
    command = [sys.executable, "-X", "importtime", "-m", "mfgp_embed", *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_help_imports_neither_torch_nor_pandas():
    assert imports("--help") & {"typer", "torch", "pandas"} == {"typer"}


def test_check_imports_no_torch(data):
    assert imports("check", data / "runs.csv", "--output=L/D") & {"torch", "pandas"} == {"pandas"}


@pytest.mark.parametrize("name", [command.__name__ for command in COMMANDS])
def test_each_command_is_listed_and_has_help(cli, name):
    assert f"  {name} " in cli("--help").out
    done = cli(name, "--help")
    assert done.status == 0
    assert f"mfgp-embed {name}" in done.out


def test_version(cli):
    assert cli("--version") == (0, f"mfgp-embed {__version__}\n", "")


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["fitt"], "fitt"),
        (["fit", "runs.csv", "--output=y"], "--out"),
        (["fit", "runs.csv", "--out=model"], "--output"),
        (["fit", "runs.csv", "--chians=2"], "--chains"),
    ],
)
def test_usage_faults(cli, words, named):
    done = cli(*words)
    assert (done.status, done.out) == (2, "")
    assert named in done.err.partition("Error: ")[2]


def test_a_file_that_cannot_be_read(refused, tmp_path):
    assert refused("check", tmp_path / "no.csv", "--output=y").endswith("no.csv: No such file or directory.")
    assert str(tmp_path) in refused("run", tmp_path)
