"""What a curve lacks is filled in, and counts as unknown where it had to be extrapolated."""

import numpy as np
import pandas as pd
import pytest
import torch

from mfgp_embed import MultiFidelityGP
from mfgp_embed.surrogate.curves.grids import on_all_columns

TIMES = np.linspace(0, 4, 11)
COLUMNS = [f"T@{time:.1f}" for time in TIMES]


def heating(count, seed=0):
    x = np.random.default_rng(seed).uniform([1, 0.5], [3, 2], (count, 2))
    return x, 20 + x[:, :1] * (1 - np.exp(-x[:, 1:] * TIMES))


def filled(values, levels=None):
    levels = torch.zeros(len(values), dtype=torch.long) if levels is None else torch.tensor(levels)
    return [each.numpy() for each in on_all_columns(torch.tensor(values), levels, int(levels.max()) + 1, COLUMNS)]


@pytest.mark.parametrize("whole", [1, 14])
def test_missing_ends_lie_within_their_uncertainty(whole):
    x, truth = heating(whole + 6)
    values, short = truth.copy(), x[:, 0].argsort()[-6:]
    values[short[:3], 4:], values[short[3:], :2] = np.nan, np.nan
    found, sd, _ = filled(values)
    assert (np.abs(found - truth) <= 3 * sd).all()
    np.testing.assert_array_equal((sd > 0)[:, 1:], np.isnan(values)[:, 1:])  # all curves start at 20
    assert whole == 1 or np.abs(found - truth).max() < 0.3


def test_gaps_are_interpolated_and_a_failed_run_stays_empty():
    truth = heating(5)[1]
    values = truth.copy()
    values[0, 6], values[1] = np.nan, np.nan
    found, sd, unseen = filled(values)
    assert found[0, 6] == pytest.approx(truth[0, 6], abs=0.01)
    assert np.isnan(found[1]).all()
    assert not sd.any()
    assert not unseen.any()


def test_the_end_that_a_whole_level_lacks_is_as_uncertain_as_the_other_level_changes():
    truth, levels = heating(20)[1], np.repeat([0, 1], 10)
    _, sd, unseen = filled(np.where(levels[:, None] & (TIMES > 1.3), np.nan, truth), levels)
    np.testing.assert_allclose(unseen[1, -1], np.mean((truth[:10, -1] - truth[:10, 3]) ** 2))
    assert not np.r_[sd.ravel(), unseen[0], unseen[1, :4]].any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")
def test_runs_that_stop_early_do_not_flatten_the_predicted_curves():
    x, truth = heating(20)
    short = x[:, 0] > 2.4
    y = pd.DataFrame(np.where(short[:, None] & (TIMES > 1.3), np.nan, truth), columns=COLUMNS)
    model = MultiFidelityGP(embedding=False, effort="quick", chains=1, n_jobs=1).fit(x, y, curves=["T@*"])
    mean, sd = model.predict(x[short], return_std=True)
    assert (np.abs(mean - truth[short]) < 4 * sd)[:, -1].all()
    assert np.abs(mean - truth[short]).max() < 0.2 * (truth[short, -1] - truth[short, 3]).max()
