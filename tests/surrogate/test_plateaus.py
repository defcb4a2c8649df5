"""An output that is cut off, as max(0, f) is, has honest intervals where it is not."""

import numpy as np
import pytest
import torch

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import DataWarning
from mfgp_embed.gp.runs import Runs
from mfgp_embed.surrogate.scaling import plateau_levels


@pytest.mark.parametrize(
    ("values", "designs", "expected"),
    [
        ([0, 0, 0, 1, 2, 3], range(6), [0]),
        ([9, 9, 9, 1, 2, 3], range(6), [0]),
        ([2, 2, 2, 1, 4, 3], range(6), []),  # The tie is at neither end.
        ([0, 0, 0, 1, 2, 3], [0, 0, 0, 1, 2, 3], []),  # They are repeats of one design.
        ([0, 0, 0, 1, 1, 1, 2, 2, 2], range(9), []),  # A discrete input may give just these.
        ([0, 0, 0, *range(1, 20)], range(22), []),
        ([5, 5, 5, 5], range(4), []),
    ],
)
def test_a_plateau_is_many_designs_at_one_end(values, designs, expected):
    x, y = (torch.tensor(list(each), dtype=torch.float64) for each in (designs, values))
    assert plateau_levels(Runs(x[:, None], y, torch.zeros(len(y), dtype=torch.long))) == expected


@pytest.mark.slow
def test_intervals_hold_off_the_plateau_and_runs_stay_facts(tmp_path):
    random, levels = np.random.default_rng(0), np.repeat([0, 1], [30, 12])
    x, new = random.random((42, 3)), random.random((400, 3))
    y, truth = ((each[:, 0] + each[:, 1] - 1.1).clip(0) for each in (x, new))
    with pytest.warns(DataWarning, match="as if it were cut off"):
        model = MultiFidelityGP(random_state=0, n_jobs=1).fit(x, y * (0.8 + 0.2 * levels), fidelity=levels)
    found = model.predict_interval(new)
    assert ((found.lower <= truth) & (truth <= found.upper))[truth > 0].mean() > 0.8
    assert np.sqrt(np.mean((found.mean - truth) ** 2)) < 0.25 * truth.std()
    np.testing.assert_allclose(model.predict(x[levels == 1]), y[levels == 1], atol=1e-4)
    model.save(tmp_path)
    np.testing.assert_allclose(MultiFidelityGP.load(tmp_path).predict_interval(new), found, atol=1e-9)
