import numpy as np
import pytest
import torch
from mfgp_embed.gp.model import Model

from mfgp_embed.inference.diagnostics import GOOD_ESS, diagnose, identified, rhat_and_ess, shortfall
from mfgp_embed.inference.draws import Draws

MODEL = Model(3, 2, 2, torch.device("cpu"))
FRAME = torch.tensor([[0.6, 0.0], [0.8, 0.0], [0.0, 1.0]], dtype=torch.float64)


def noise(*shape):
    return torch.tensor(np.random.default_rng(0).normal(size=shape))


def draws(count, outputs=1):
    """Two chains of independent draws."""
    return Draws(
        noise(2, count, MODEL.size),
        FRAME.repeat(2, count, 1, 1),
        noise(2, count, outputs),
        noise(2, count, outputs, 30),
    )


@pytest.mark.parametrize("chains", [1, 4])
def test_the_sample_size_of_an_autoregression(chains):
    values = noise(chains, 4000 // chains, 20)
    for step in range(1, values.shape[1]):
        values[:, step] += 0.5 * values[:, step - 1]
    rhat, ess = rhat_and_ess(values)
    assert ess.mean() == pytest.approx(4000 / 3, abs=4 * ess.std() / 20**0.5)  # n (1 - 0.5) / (1 + 0.5)
    assert rhat.max() < 1.02


def test_chains_that_disagree_drift_stick_or_fail():
    values = noise(2, 200, 5)
    values[1, :, 0] += 3
    values[:, :, 1] += torch.linspace(0, 6, 200)
    values[:, :, 2] = torch.tensor([[0.0], [1.0]])
    values[0, 7, 3] = torch.nan
    values[:, :, 4] = 2.5
    rhat, ess = rhat_and_ess(values)
    assert np.all(rhat[:4] > 1.3)
    assert np.all(ess[:4] < 20)
    assert (rhat[4], ess[4]) == (1, 400)
    assert rhat_and_ess(values[:1, :, 1:2])[0] > 1.3


def test_the_projector_is_of_the_scaled_span_and_ignores_signs_and_order():
    vectors = torch.zeros(1, 2, MODEL.size, dtype=torch.float64)
    MODEL.unpack(vectors)["log_relevance"][:] = torch.tensor([4.0, 3.0, 1.0], dtype=torch.float64).log()
    found = identified(MODEL, vectors, torch.stack([FRAME, -FRAME.flip(1)])[None])["projector"]
    np.testing.assert_allclose(found[0], [[1, 0, 0, 0.5, 0.5, 0.5]] * 2, atol=1e-12)


def test_the_medians_are_over_predictions_and_the_worst_over_everything():
    sampled = draws(200)
    good = diagnose(MODEL, sampled)
    assert good["max_rhat"] < 1.05
    assert 300 < good["median_ess"] < 500
    MODEL.unpack(sampled.vectors)["rho"][1] += 5
    bad = diagnose(MODEL, sampled)
    assert bad["max_rhat"] > 1.5
    assert bad["min_ess"] < 10
    assert (bad["median_rhat"], bad["median_ess"]) == (good["median_rhat"], good["median_ess"])


def test_too_few_draws_give_no_figures():
    assert set(diagnose(MODEL, draws(7)).values()) == {None}
    one_chain = diagnose(MODEL, Draws(*(each[:1] for each in draws(8))))
    assert 0 < one_chain["median_ess"] < 20


def test_the_shortfall_is_that_of_the_worst_output():
    sampled = draws(200, outputs=2)
    assert shortfall(sampled) == pytest.approx(GOOD_ESS / 400, rel=0.2)
    sampled.probes[1, :, 1] += 3
    assert shortfall(sampled) > 10
