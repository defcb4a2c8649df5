"""Samples that come with the results of a cheap model."""

import numpy as np
import pandas as pd
import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import propagate
from mfgp_embed.reliability import strata

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")]


def cheap_runs(count, seed):
    """The response is too wavy to learn from a few runs, and the top level is twice as large."""
    x = pd.DataFrame(np.random.default_rng(seed).random((count, 3)), columns=["a", "b", "c"])
    return x.assign(fidelity="coarse", stress=np.sin(9 * x["a"]) * np.cos(8 * x["b"]) + np.sin(11 * x["c"]))


def test_cheap_results_sharpen_the_statistics(monkeypatch):
    monkeypatch.setattr(strata, "_FEWEST_STRATA", 256)
    monkeypatch.setattr(strata, "_ROUNDS", 8)
    cheap, samples = cheap_runs(30, 0), cheap_runs(1000, 1)
    runs = pd.concat([cheap, cheap[:12].assign(fidelity="fine", stress=2 * cheap["stress"])], ignore_index=True)
    model = MultiFidelityGP(1, effort="quick", chains=1, warmup=30, draws=8, link="linear", n_jobs=1)
    model.fit(runs[["a", "b", "c"]], runs["stress"], runs["fidelity"])
    given, blind = (propagate(model, each, above=3).loc["stress"] for each in (samples, samples[["a", "b", "c"]]))
    truth = 2 * samples["stress"]
    for row, exact in {"mean": truth.mean(), "sd": truth.std(ddof=0), "above": (truth > 3).mean()}.items():
        assert given.loc[row, "estimate"] == pytest.approx(exact, rel=1e-12, abs=4 * given.loc[row, "uncertainty"])
        assert given.loc[row, "uncertainty"] < blind.loc[row, "uncertainty"] / 2
