"""The sampler, on posteriors that are known. Tolerances are four standard errors for 500 independent draws."""

import math

import pytest
import torch

from mfgp_embed.calibration.sampling import sample


def draws(log_likelihood):
    generator = torch.Generator().manual_seed(0)
    start = torch.randn(800, 2, generator=generator, dtype=torch.float64)
    return sample(log_likelihood, lambda points: None, start, [slice(2)] * 3, generator)[-1][1]


def test_narrow_modes_have_their_shares():
    centres = torch.tensor([[-1.5, 0.0], [0.5, 0.5]])
    found = draws(lambda x: (-((x[:, None] - centres) / 0.01).square().sum(-1) / 2).logsumexp(1))
    first = found[:, 0] < 0
    assert first.double().mean() == pytest.approx(1 / (1 + math.exp(2.25 / 2 - 0.25)), abs=0.08)
    assert found[first, 0].std() == pytest.approx(0.01, rel=0.25)


def test_a_thin_ring_is_covered_evenly():
    found = draws(lambda x: -((x.norm(dim=1) - 1) / 0.003).square() / 2)
    assert found.norm(dim=1).std() == pytest.approx(0.003, rel=0.13)
    eighths = torch.atan2(*found.T).histc(8, -math.pi, math.pi) / len(found)
    assert (eighths - 1 / 8).abs().max() < 0.06
