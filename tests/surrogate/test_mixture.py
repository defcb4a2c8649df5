import numpy as np
import pytest
import torch
from scipy import stats

from mfgp_embed.gp.mixture import Mixture
from mfgp_embed.model.transform import Map

MEANS = torch.tensor([[-3.0, 0.0], [1.0, 0.0], [8.0, 0.0]], dtype=torch.float64)
SDS = torch.tensor([[1.0, 0.1], [0.5, 1.0], [2.0, 5.0]], dtype=torch.float64)


def scaled_by(unit):
    return Map(MEANS.new_zeros(1), MEANS.new_tensor([1 / unit]))


@pytest.mark.parametrize("unit", [1.0, 1e-200, 1e200])
def test_agrees_with_scipy_in_any_unit(unit):
    mixture, probabilities = Mixture(MEANS, SDS, scaled_by(unit)), [0.001, 0.025, 0.4, 0.975]
    values = torch.tensor([0.5, -2.0], dtype=torch.float64)
    for k in range(2):
        parts = [stats.Normal(mu=float(mu), sigma=float(sd)) for mu, sd in zip(MEANS[:, k], SDS[:, k], strict=True)]
        exact = stats.Mixture(parts)
        assert mixture.mean[k] / unit == pytest.approx(exact.mean())
        assert mixture.sd[k] / unit == pytest.approx(exact.standard_deviation())
        assert mixture.cdf(values * unit)[k] == pytest.approx(exact.cdf(float(values[k])))
        assert mixture.log_density(values * unit)[k] + np.log(unit) == pytest.approx(exact.logpdf(float(values[k])))
        np.testing.assert_allclose(mixture.quantiles(probabilities)[k] / unit, exact.icdf(probabilities), atol=2e-5)


def test_draws_without_variance_are_point_masses():
    mixture = Mixture(MEANS, torch.zeros_like(SDS), scaled_by(1.0))
    np.testing.assert_allclose(mixture.quantiles([0.1, 0.5, 0.9]), [[-3, 1, 8], [0, 0, 0]], atol=2e-5)
    np.testing.assert_allclose(mixture.sd, MEANS.std(0, correction=0))
