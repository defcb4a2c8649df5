import json

import numpy as np
import pytest
import torch
from scipy.stats import chi2

from mfgp_embed.inference.diagnostics import (
    GOOD_ESS,
    SETTLED,
    diagnose,
    prediction_error,
    projector_entries,
    rhat_and_ess,
    shortfall,
)
from mfgp_embed.inference.draws import Draws
from mfgp_embed.stiefel import orthonormalize
from tests.model.cases import make_model

MODEL = make_model(3, 2, 2)
FRAME = torch.tensor([[0.6, 0.0], [0.8, 0.0], [0.0, 1.0]], dtype=torch.float64)


def noise(*shape):
    return torch.tensor(np.random.default_rng(0).normal(size=shape))


def draws(count, outputs=1):
    """Two chains of independent draws."""
    return Draws(
        noise(2, count, MODEL.layout.size),
        orthonormalize(noise(2, count, 3, 2)),
        noise(2, count, outputs),
        noise(2, count, outputs, 30),
        torch.ones(2, count, outputs, 30, dtype=torch.float64),
        noise(2, count, outputs, 1),
        noise(2, count, outputs, 2).exp(),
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
    vectors = torch.zeros(1, 2, MODEL.layout.size, dtype=torch.float64)
    MODEL.layout.unpack(vectors)["relevance"][:] = torch.tensor([4.0, 3.0, 1.0], dtype=torch.float64).log()
    found = projector_entries(MODEL, Draws(vectors, torch.stack([FRAME, -FRAME.flip(1)])[None], *[None] * 5), 2)
    np.testing.assert_allclose(found[0], [[1, 0, 0, 0.5, 0.5, 0.5]] * 2, atol=1e-12)


def test_the_medians_are_over_predictions_and_the_worst_over_everything():
    sampled = draws(200)
    good = diagnose(MODEL, sampled, 2)
    assert good["max_rhat"] < 1.05
    assert 300 < good["median_ess"] < 500
    sampled.rho[1] += 5
    bad = diagnose(MODEL, sampled, 2)
    assert bad["max_rhat"] > 1.5
    assert bad["min_ess"] < 10
    assert (bad["median_rhat"], bad["median_ess"]) == (good["median_rhat"], good["median_ess"])
    assert (good["predictions_settled"], good["parameters_converged"]) == (True, True)
    assert (bad["predictions_settled"], bad["parameters_converged"]) == (True, False)


def test_too_few_draws_give_no_figures():
    assert set(diagnose(MODEL, draws(7), 2).values()) == {None}
    one_chain = diagnose(MODEL, Draws(*(each[:1] for each in draws(8))), 2)
    assert 0 < one_chain["median_ess"] < 20


def test_the_shortfall_is_that_of_the_worst_output():
    sampled = draws(200, outputs=2)
    assert shortfall(MODEL, sampled, needs_ess=True) == pytest.approx(GOOD_ESS / 400, rel=0.2)
    sampled.probes[1, :, 1] += 3
    assert shortfall(MODEL, sampled, needs_ess=True) > 10


@pytest.mark.parametrize("chains", [1, 2, 4])
@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_the_prediction_error_is_the_known_error_of_a_mean(chains, correlation):
    count, points, spread = 600, 400, 0.3
    means = noise(chains, count, points)
    for step in range(1, count):
        means[:, step] = correlation * means[:, step - 1] + (1 - correlation**2) ** 0.5 * means[:, step]
    effective = chains * count * (1 - correlation) / (1 + correlation)
    known = spread / effective**0.5 / (1 + spread**2) ** 0.5
    # The median of the points' estimates lies below the truth, by that of a chi variable. Each chain has three batches.
    known *= (chi2(3 * chains - 1).median() / (3 * chains - 1)) ** 0.5
    # A standard deviation from one degree of freedom at each point has a relative error of 1 / sqrt(2 points).
    found = prediction_error(spread * means, torch.ones_like(means))
    assert found == pytest.approx(known, rel=4 / (2 * points) ** 0.5)


def test_chains_that_disagree_have_an_error_that_no_length_hides():
    means, sds = torch.zeros(2, 3000, 4).double(), torch.ones(2, 3000, 4).double()
    means[1] = 2.0
    assert prediction_error(means, sds) == pytest.approx(1 / 2**0.5)  # half the gap, over the mixture's sd
    sds[1] = 5.0
    assert prediction_error(0 * means, sds) > SETTLED  # the means agree, but the intervals do not


@pytest.mark.parametrize(("factor", "offset"), [(1e-200, 0.0), (1e200, 0.0), (1.0, 1e9)])
def test_the_prediction_error_has_no_units(factor, offset):
    means, sds = noise(2, 30, 5), noise(2, 30, 5).flip(1).exp()
    assert prediction_error(factor * means + offset, factor * sds) == pytest.approx(prediction_error(means, sds))


@pytest.mark.parametrize("chains", [1, 2])
def test_a_stuck_chain_is_never_converged(chains):
    sampled = Draws(*(each[:chains] for each in draws(400)))
    for each in sampled:
        each[0] = each[0, 0].clone()
    found = diagnose(MODEL, sampled, 2)
    assert (found["predictions_settled"], found["parameters_converged"]) == (False, False)
    assert found["max_rhat"] > 2 > found["median_ess"]
    assert shortfall(MODEL, sampled, needs_ess=False) > 1


def test_a_projection_that_never_moves_is_not_converged():
    model, sampled = make_model(3, 2, 2, relevance=False), Draws(*(each[:1] for each in draws(400)))
    sampled = sampled._replace(vectors=noise(1, 400, model.layout.size))
    assert diagnose(model, sampled, 2)["parameters_converged"]
    assert not diagnose(model, sampled._replace(projections=FRAME.repeat(1, 400, 1, 1)), 2)["parameters_converged"]


def test_predictions_that_are_not_numbers_have_not_settled():
    sampled = draws(50)
    sampled.probes[0, 3, 0, 0] = torch.nan
    found = diagnose(MODEL, sampled, 2)
    assert not found["predictions_settled"]
    assert json.dumps(found, allow_nan=False)
