"""Sample functions have the posterior's moments, whatever the base kernel."""

import numpy as np
import pytest
import torch

from mfgp_embed import MultiFidelityGP
from mfgp_embed.surrogate.sample_functions import SampleFunctions
from tests.shortcuts import brief_fits
from tests.surrogate.cases import LINEAR

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ConvergenceWarning")
COUNT = 20_000


@pytest.mark.parametrize("kernel", ["rbf", "matern32"])
def test_anchors_and_a_group_have_the_exact_joint_distribution(kernel):
    x = np.random.default_rng(0).standard_normal((16, 3))
    model = MultiFidelityGP(2, base_kernel=kernel, start="random", chains=1, warmup=3, draws=2, n_jobs=1)
    with brief_fits():
        model.set_params(effort="quick", **LINEAR).fit(x, np.sin(x[:, 0]) + x[:, 1], np.arange(16) // 10)
    predictive = model.fit_.output(None).predictive(0)
    generator = torch.Generator().manual_seed(0)
    anchors, groups = torch.randn(3, 4, 3, dtype=torch.float64, generator=generator).split([1, 2])
    functions = SampleFunctions(predictive, anchors[0], 1, predictive.weights[:, None], COUNT, generator)
    for points, values in zip(groups, functions.at_groups(groups), strict=True):
        mean, factor = predictive.joint(torch.cat([anchors[0], points]), 1)
        covariance = factor @ factor.mT
        samples, sd = torch.cat([functions.at_anchors, values])[..., 0], covariance.diagonal().sqrt()
        # Five standard errors. That of a covariance is at most sqrt(2 / n) times the two standard deviations.
        assert ((samples.mean(1) - mean).abs() < 5 * sd / COUNT**0.5).all()
        assert ((samples.cov() - covariance).abs() < 5 * sd.outer(sd) * (2 / COUNT) ** 0.5).all()
