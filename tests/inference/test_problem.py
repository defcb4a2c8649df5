"""Outputs that share a projection, and their posterior."""

from dataclasses import replace

import torch
from torch.distributions import MultivariateNormal, Normal
from torch.testing import assert_close

from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from tests.model.cases import DEFAULT, make_case, random_vector


def two_outputs():
    """The second has other runs, and no power of its own."""
    cases = make_case(**DEFAULT), make_case(counts=(3, 2, 2), **DEFAULT | {"output_power": None})
    problem = Problem(tuple(case.model for case in cases), tuple(case.runs for case in cases))
    return cases, problem, random_vector(problem, torch.Generator().manual_seed(0))


def test_outputs_share_what_is_declared_shared_and_nothing_else():
    cases, problem, vector = two_outputs()
    first, second = (case.model.layout.unpack(own) for case, own in zip(cases, problem.indices, strict=True))
    for name, parameter in cases[1].model.layout.parameters.items():
        assert first[name].equal(second[name]) if parameter.shared else second[name].min() > problem.indices[0].max()
    assert problem.join(problem.split(vector)).equal(vector)


def test_the_posterior_is_the_outputs_likelihoods_times_one_prior():
    cases, problem, vector = two_outputs()
    (mean, sd), point = problem.normal_prior(), (vector.requires_grad_(), cases[0].projection.requires_grad_())
    continuous = sd.isfinite()
    normal = Normal(mean[continuous], sd[continuous])
    value = (normal.log_prob(vector[continuous]) - normal.log_prob(normal.mean)).sum()
    for case, own in zip(cases, problem.indices, strict=True):  # an upper level's amplitudes may all be small together
        where = case.model.layout.unpack(own)
        amplitudes = [where[name] for name in where if "amplitude" in name or name in ("noise", "nugget")]
        for level in range(1, case.model.num_levels):
            group = torch.cat([each[level : level + 1] for each in amplitudes])
            slight = MultivariateNormal(mean[group] - 1.5, sd[group].square().diag() + 0.5**2).log_prob(vector[group])
            usual = Normal(mean[group], sd[group]).log_prob(vector[group]).sum()
            value = value + torch.log1p((slight - usual).exp() / 9)
    for case, own in zip(cases, problem.split(vector), strict=True):
        value = value + replace(case, vector=own, projection=point[1]).textbook_log_likelihood()
    found = Posterior(problem)(*(each.detach() for each in point))
    assert_close(tuple(found), (value, *torch.autograd.grad(value, point)))
