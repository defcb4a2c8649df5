"""A mixture of normals taken back through a transform, against SciPy's distributions."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from mfgp_embed.gp.mixture import Mixture
from tests.model.cases import COLUMNS, power_transform

Z = torch.linspace(-2.5, 2.5, 40, dtype=torch.float64)
MEANS = torch.tensor([[-0.6, 0.2], [-0.3, 0.3], [-0.5, -0.1]], dtype=torch.float64)
SDS = torch.tensor([[0.1, 0.2], [0.2, 0.05], [0.3, 0.1]], dtype=torch.float64)
PROBABILITIES = [0.025, 0.5, 0.975]


def mixture(kind, powers):
    transform = power_transform("output", [COLUMNS[kind](Z)])
    return Mixture(MEANS, SDS, transform.at_powers(Z.new_tensor(powers)[:, None]).at(0))


def assert_equals_scipy(found, components):
    """:param components: a frozen distribution with `(draws, m)` parameters."""
    mean = components.mean().mean(0)
    np.testing.assert_allclose(found.mean, mean, rtol=1e-6)
    np.testing.assert_allclose(found.sd, np.sqrt((components.var() + (components.mean() - mean) ** 2).mean(0)), 1e-6)
    at = 0.9 * mean
    np.testing.assert_allclose(found.cdf(torch.tensor(at)), components.cdf(at).mean(0), rtol=1e-6)
    np.testing.assert_allclose(found.log_density(torch.tensor(at)).exp(), components.pdf(at).mean(0), rtol=1e-6)
    for probability, quantile in zip(PROBABILITIES, found.quantiles(PROBABILITIES).T.numpy(), strict=True):
        np.testing.assert_allclose(components.cdf(quantile).mean(0), probability, atol=1e-5)


def test_the_logarithm_gives_log_normals():
    found = mixture("positive", [0.0] * 3)
    origin, shift, factor = (getattr(found.transform, name).numpy() for name in ("origin", "shift", "factor"))
    assert_equals_scipy(
        found, stats.lognorm(SDS.numpy() / factor, scale=origin * np.exp((MEANS.numpy() - shift) / factor))
    )


@pytest.mark.parametrize("kind", ["positive", "signed", "zeros"])
def test_a_power_of_one_and_plain_standardising_give_normals(kind):
    found, affine = mixture(kind, [1.0] * 3), power_transform("output", [COLUMNS[kind](Z)]).affine.at(0)
    normals = stats.norm(affine.inverse(MEANS).numpy(), (SDS / affine.gain).numpy())
    assert_equals_scipy(found, normals)
    assert_equals_scipy(replace(found, transform=affine), normals)


@pytest.mark.parametrize("kind", ["positive", "signed", "zeros"])
def test_draws_with_their_own_powers_agree_with_the_integrals_of_their_density(kind):
    found = mixture(kind, [0.1, 0.5, 0.8])
    ends = found.quantiles([1e-9, 1 - 1e-9])
    grid = torch.lerp(ends[:, 0], ends[:, 1], torch.linspace(0, 1, 20_001, dtype=torch.float64)[:, None])
    for k in range(2):
        x, own = grid[:, k], Mixture(MEANS[:, [k]], SDS[:, [k]], found.transform)
        density = own.log_density(x).exp()
        below = integrate.cumulative_trapezoid(density, x, initial=0)
        mean = integrate.trapezoid(x * density, x)
        sd = integrate.trapezoid((x - mean) ** 2 * density, x) ** 0.5
        np.testing.assert_allclose(own.cdf(x), below, atol=1e-3)
        np.testing.assert_allclose(np.interp(own.quantiles(PROBABILITIES)[0], x, below), PROBABILITIES, atol=1e-3)
        # Ten nodes of quadrature meet a knee here, and an error of a hundredth of the sd shows in no prediction.
        np.testing.assert_allclose([found.mean[k], found.sd[k]], [mean, sd], rtol=0, atol=0.01 * sd)


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("power", [-1.0, 0.0, 0.5, 1.0])
def test_a_wide_prediction_has_finite_moments_and_ordered_quantiles(kind, power):
    found = replace(mixture(kind, [power] * 3), sds=10 * SDS)
    assert torch.cat([found.mean, found.sd]).isfinite().all()
    assert (found.sd > 0).all()
    assert (found.quantiles(PROBABILITIES).diff() > 0).all()


def test_quantiles_stay_accurate_when_the_draws_disagree_by_decades():
    transform = power_transform("output", [COLUMNS["20 decades"](Z)]).at_powers(Z.new_zeros(1)).at(0)
    means = transform(Z.new_tensor([[1e-6], [1e-5], [1e-4], [1e3]]))
    found = Mixture(means, torch.ones_like(means) * transform.factor, transform)
    reached = torch.cat([found.cdf(each) for each in found.quantiles(PROBABILITIES).T])
    np.testing.assert_allclose(reached, PROBABILITIES, atol=1e-3)
