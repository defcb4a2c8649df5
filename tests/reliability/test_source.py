"""Samples that come with the results of a cheap model."""

import numpy as np
import pandas as pd
import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import propagate
from mfgp_embed.cli import main
from mfgp_embed.reliability import strata
from tests.analysis.cases import POINT

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")


def cheap_runs(count, seed):
    """The response is too wavy to learn closely from a few runs, and the top level is twice as large."""
    x = pd.DataFrame(np.random.default_rng(seed).random((count, 3)), columns=["a", "b", "c"])
    return x.assign(fidelity="coarse", stress=np.sin(4 * x["a"]) * np.cos(4 * x["b"]) + np.sin(5 * x["c"]))


@pytest.fixture(scope="module")
def model():
    cheap = cheap_runs(30, 0)
    runs = pd.concat([cheap, cheap[:12].assign(fidelity="fine", stress=2 * cheap["stress"])], ignore_index=True)
    return MultiFidelityGP(**POINT).fit(runs[["a", "b", "c"]], runs["stress"], runs["fidelity"])


@pytest.fixture(autouse=True)
def _few_strata(monkeypatch):
    monkeypatch.setattr(strata, "_FEWEST_STRATA", 256)
    monkeypatch.setattr(strata, "_ROUNDS", 8)


def test_cheap_results_sharpen_the_statistics(model):
    samples = cheap_runs(600, 1)
    given, blind = (propagate(model, each, above=3).loc["stress"] for each in (samples, samples[["a", "b", "c"]]))
    truth = 2 * samples["stress"]
    for row, exact in {"mean": truth.mean(), "sd": truth.std(ddof=0), "above": (truth > 3).mean()}.items():
        assert given.loc[row, "estimate"] == pytest.approx(exact, rel=1e-12, abs=4 * given.loc[row, "uncertainty"])
        assert given.loc[row, "uncertainty"] < blind.loc[row, "uncertainty"] / 2


@pytest.mark.parametrize("rows", [20, 300])
def test_the_command_takes_them_by_given_as_it_does_in_the_table(model, tmp_path, rows):
    """More than 256 are conditioned on in groups."""
    runs = cheap_runs(rows, 2)
    model.save(tmp_path)
    runs.to_csv(tmp_path / "cheap.csv", index=False)
    runs[["a", "b", "c"]].to_csv(tmp_path / "samples.csv", index=False)

    def statistics(samples, *flags):
        words = ["propagate", tmp_path, tmp_path / samples, *flags, "--out", tmp_path / "x.csv"]
        assert main(list(map(str, words))) == 0
        return pd.read_csv(tmp_path / "x.csv", index_col="statistic")

    given, blind = statistics("samples.csv", "--given", tmp_path / "cheap.csv"), statistics("samples.csv")
    pd.testing.assert_frame_equal(given, statistics("cheap.csv"))
    assert given.loc["mean", "estimate"] == pytest.approx(2 * runs["stress"].mean(), abs=0.02)
    assert given.loc["mean", "uncertainty"] < blind.loc["mean", "uncertainty"] / 2
