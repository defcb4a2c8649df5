"""The posterior's support for each dimension, and the paper's criterion."""

import math

import pytest
import torch

from mfgp_embed.inference.dimension import LEAST_SHARE, dimension_support, information_criterion
from mfgp_embed.model.model import Model
from tests.model.cases import make_case


def test_a_draw_counts_its_leading_directions_that_carry_enough():
    big, small = 2 * LEAST_SHARE, LEAST_SHARE / 2
    shares = torch.tensor([[1, small, small], [1, big, small], [1, big, small], [1, small, big]])
    assert dimension_support(shares) == [0.5, 0.5, 0]


def test_bic_counts_the_free_parameters_of_the_projection():
    problem = make_case(counts=(130, 20), input_dim=8).problem.with_models(Model.paper_model)
    count = (8 * 2 - 3) + (2 * 2 + 2 + 2 + 1)  # W; then lengthscales, amplitudes, noises and rho
    row = information_criterion(problem, 10.0)
    assert (row["parameters"], row["bic"]) == (count, pytest.approx(10 - count / 2 * math.log(150)))


def test_bic_does_not_count_the_switches_of_outliers():
    plain, robust = (information_criterion(make_case(outliers=each).problem, 10.0) for each in (False, True))
    assert plain == robust
