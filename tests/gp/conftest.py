"""A random problem for each of the model's switches, and the model written out as in a textbook."""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import pytest
import torch
from mfgp_embed.gp.model import Model
from mfgp_embed.gp.priors import CONSTANT_VARIANCE, NOISE_FLOOR

from mfgp_embed.gp.runs import Runs
from mfgp_embed.stiefel import sample_uniform


@dataclass
class Case:
    model: Model
    runs: Runs
    vector: torch.Tensor
    projection: torch.Tensor

    def textbook(self, x1, levels1, x2, levels2):
        """The prior covariance one entry at a time, as sum over i of c_i(t) c_i(u) k_i(x, x'). Differentiable."""
        model, parts = self.model, self.model.unpack(self.vector)
        tau = parts["log_relevance"].exp() if model.relevance else torch.ones(model.input_dim, dtype=torch.float64)
        tau = tau / tau.square().mean().sqrt()

        @cache  # tensors hash by identity
        def weight(i, t, x):
            product = 1.0
            for step in range(i, t):
                rho = parts["rho"][step] if model.fixed_rho is None else model.fixed_rho[step]
                if model.linear_rho:
                    rho = rho + parts["rho_slope"][step] @ self.projection.T @ x
                product = product * rho
            return product

        def k(i, a, b):
            theta = math.sqrt(2) * parts["log_lengthscale"][i].exp()
            value = parts["log_amplitude"][i].exp() ** 2 * torch.exp(-(((a - b) @ self.projection / theta) ** 2).sum())
            if model.residual:
                r = (a - b).norm() * math.sqrt(5 / model.input_dim) / parts["log_residual_lengthscale"][i].exp()
                value = value + parts["log_residual_amplitude"][i].exp() ** 2 * (1 + r + r**2 / 3) * torch.exp(-r)
                value = value + parts["log_linear_amplitude"][i].exp() ** 2 * (a @ b) / model.input_dim
            if model.nugget and i < model.num_levels - 1 and a.equal(b):
                value = value + parts["log_nugget"][i].exp() ** 2
            return value + CONSTANT_VARIANCE * model.constant

        pairs = itertools.product(
            zip(tau * x1, levels1.tolist(), strict=True), zip(tau * x2, levels2.tolist(), strict=True)
        )
        entries = [
            sum(weight(i, t, a) * weight(i, u, b) * k(i, a, b) for i in range(min(t, u) + 1))
            for (a, t), (b, u) in pairs
        ]
        return torch.stack(entries).view(len(x1), len(x2))

    def textbook_of_runs(self):
        """The runs' covariance, noise included."""
        x, levels = self.runs.x, self.runs.levels
        noise = self.model.unpack(self.vector)["log_noise"].exp() ** 2 + NOISE_FLOOR
        return self.textbook(x, levels, x, levels) + noise[levels].diag()


def _make_case(counts=(4, 2, 2), input_dim=4, dim=2, seed=0, device="cpu", **switches):
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu").to(device)

    model = Model(input_dim, dim, len(counts), torch.device(device), **switches)
    x = normal(sum(counts), input_dim)
    x[-1] = x[0]  # a point that two runs share, as in a nested design
    levels = torch.tensor([level for level, count in enumerate(counts) for _ in range(count)], device=device)
    projection = sample_uniform(input_dim, dim, generator) if model.embedding else torch.eye(dim, dtype=torch.float64)
    # Far from the priors' means, so that no term is too small to be missed, and rho has either sign.
    return Case(model, Runs(x, normal(len(x)), levels), 0.6 * normal(model.size), projection.to(device))


@pytest.fixture
def make_case():
    """Builds a `Case` from the number of runs at each level and the switches of `Model`."""
    return _make_case
