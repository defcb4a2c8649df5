"""Small tables, one shared fit, and the command line run in this process."""

import contextlib
import io
import shutil
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from mfgp_embed.cli import main
from tests.shortcuts import few_samples

QUICK = ["--dim=1", "--effort=quick", "--chains=1", "--warmup=5", "--draws=8", "--n-jobs=1"]
TOKEN = [*QUICK, "--warmup=0", "--draws=2"]


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def call(*words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), few_samples():
        status = main(list(map(str, words)))
    return Outcome(status, out.getvalue(), err.getvalue())


def table(rng, levels):
    x = rng.standard_normal((len(levels), 3))
    z, high = x @ [0.6, 0.8, 0], np.array(levels) == "high"
    frame = pd.DataFrame(x, columns=["span", "-twist", "mach"]).assign(fidelity=levels)
    return frame.assign(**{"drag": 100 + (1 + high) * z, "L/D": np.sin(z) + 0.1 * high})


@pytest.fixture(autouse=True)
def _same_samples_in_python():
    with few_samples():
        yield


@pytest.fixture(scope="session")
def cli():
    return call


@pytest.fixture(scope="session")
def quick():
    """Flags for a very short fit."""
    return QUICK


@pytest.fixture(scope="session")
def refused():
    """Run a command that must exit with status 2 and one line, and return that line."""

    def run(*words):
        done = call(*words)
        assert (done.status, done.out) == (2, "")
        [line] = [line for line in done.err.splitlines() if not line.startswith("Warning: ")]
        assert line.startswith("Error: ")
        return line

    return run


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    """A folder with runs.csv, in which one run lacks L/D, and test.csv."""
    folder, rng = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    runs = table(rng, ["low"] * 14 + ["high"] * 6)
    runs.loc[0, "L/D"] = np.nan
    runs.to_csv(folder / "runs.csv", index=False)
    table(rng, ["high"] * 8).to_csv(folder / "test.csv", index=False)
    return folder


@pytest.fixture(scope="session")
def fitted(data):
    """The folder of a fit to both outputs, and what the command printed. Tests must not change it."""
    flags = ["--output=DRAG", "--output=L/D", "--test", data / "test.csv", "--out", data / "model", *QUICK]
    done = call("fit", data / "runs.csv", *flags)
    assert done.status == 0, done.err
    return data / "model", done


@pytest.fixture
def folder(fitted, tmp_path):
    """A copy of the fit's folder."""
    return shutil.copytree(fitted[0], tmp_path / "model")


@pytest.fixture
def fit_drag(data):
    """The words of a token fit to one output, but for --out."""
    return ["fit", data / "runs.csv", "--output=drag", "--ignore=L/D", *TOKEN]


@pytest.fixture
def no_report(monkeypatch):
    """The page takes longer than a short fit."""
    monkeypatch.setattr("mfgp_embed.report.write_report", lambda *_, **__: None)


@pytest.fixture
def no_plots(monkeypatch):
    """They are most of the time that the page takes."""
    monkeypatch.setattr("mfgp_embed.report.page.cards", lambda *_: [])


@pytest.fixture
def token(no_report):
    """Flags for a fit whose quality and report are not the subject."""
    return TOKEN


@pytest.fixture
def contents():
    """Every file under a folder, by name."""
    return lambda folder: {path.name: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
