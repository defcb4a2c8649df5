"""The uniform and matrix-Langevin distributions."""

import math

import pytest
import torch
from torch.testing import assert_close

from mfgp_embed.errors import SettingsError
from mfgp_embed.stiefel import MatrixLangevin, sample_uniform, with_gradient


@pytest.mark.parametrize(("rows", "columns"), [(4, 1), (5, 2), (3, 3)])
def test_uniform_draws_have_no_preferred_sign_or_direction(rows, columns):
    generator = torch.Generator().manual_seed(0)
    draws = torch.stack([sample_uniform(rows, columns, generator) for _ in range(2000)])
    for values, expected in [(draws, 0), (draws.square(), 1 / rows)]:
        assert ((values.mean(0) - expected).abs() < 4 * values.std(0) / math.sqrt(len(draws))).all()


def test_langevin_density_is_the_trace_and_its_gradient_is_not_transposed():
    parameter, point = torch.arange(9.0).view(3, 3).double(), sample_uniform(3, 3, torch.Generator().manual_seed(0))
    assert_close(MatrixLangevin(parameter)(point), with_gradient(lambda w: torch.trace(parameter.T @ w))(point))


def test_a_guess_is_orthonormalised_then_padded_or_cut():
    guess = torch.tensor([[-2, 1], [0, 3], [0, 0]])
    full = torch.tensor([[-5.0, 0, 0], [0, 5, 0], [0, 0, 0]]).double()
    for dim in (None, 1, 2, 3):
        assert_close(MatrixLangevin.around(guess, 5.0, dim).parameter, full[:, : dim or 2])


@pytest.mark.parametrize(
    ("guess", "concentration", "message"),
    [
        (torch.ones(3), 1.0, r"guess must have shape \(D, d\) .* not \(3,\)"),
        (torch.ones(3, 2), 1.0, "linearly independent"),
        (torch.zeros(3, 1), 1.0, "linearly independent"),
        (torch.ones(3, 1), -1.0, "concentration must be finite and not negative"),
    ],
)
def test_bad_guesses(guess, concentration, message):
    with pytest.raises(SettingsError, match=message):
        MatrixLangevin.around(guess, concentration)
