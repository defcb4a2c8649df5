"""The expected improvement, against quadrature."""

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm

from mfgp_embed.next_runs.improvement import Aim


def tensors(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("mean", [-4.0, -0.3, 1.0, 5.0])
@pytest.mark.parametrize(
    ("aim", "best", "gain", "ends"),
    [
        (Aim(1.0), 0.5, lambda f: f - 0.5, (0.5, 20)),
        (Aim(-1.0), 0.5, lambda f: -0.5 - f, (-20, -0.5)),
        (Aim(target=1.0), -0.4, lambda f: 0.4 - abs(f - 1), (0.6, 1.4)),
    ],
)
def test_against_quadrature(aim, best, gain, ends, mean):
    density, arguments = norm(mean, 0.7), tensors(mean, 0.7, best)
    expected = quad(lambda f: gain(f) * density.pdf(f), *ends, epsabs=0, epsrel=1e-9)[0]
    assert aim.log_improvement(*arguments).item() == pytest.approx(np.log(expected), abs=1e-7)
    assert aim.log_chance(*arguments).exp().item() == pytest.approx(np.diff(density.cdf(ends))[0], abs=1e-12)


@pytest.mark.parametrize(("aim", "best"), [(Aim(), 0.0), (Aim(target=0.0), -0.1), (Aim(target=0.0), 0.0)])
def test_a_hopeless_point_still_has_a_slope(aim, best):
    mean = (-torch.logspace(0, 7, 30, dtype=torch.float64)).requires_grad_()
    value = aim.log_improvement(mean, *tensors(1, best))
    assert value.isfinite().all()
    assert (torch.autograd.grad(value.sum(), mean)[0] > 0).all()
