"""The basis of a curve, and what it leaves out."""

import pytest
import torch

from mfgp_embed.surrogate.curves.basis import MOST_MODES, find_basis


def normal(*shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def basis_of(values, levels=None, se=0.0):
    levels = torch.zeros(len(values), dtype=torch.long) if levels is None else levels
    errors = values.new_full((int(levels.max()) + 1, values.shape[1]), se)
    return find_basis(values, levels, torch.arange(len(values)), errors)


def test_it_holds_the_shapes_of_every_level_whatever_their_units():
    shapes, levels = normal(3, 50, seed=0), torch.arange(100) // 90
    values = torch.cat([1e6 * normal(90, 2, seed=1) @ shapes[:2], 7 + normal(10, 3, seed=2) @ shapes])
    basis = basis_of(values, levels)
    assert basis.modes.shape == (2, 3, 50)
    torch.testing.assert_close(shapes @ basis.modes[1].T @ basis.modes[1], shapes)
    assert basis.left_out_variance[1].max() < 1e-12


def test_the_left_out_variance_is_that_of_new_curves():
    """With about as many runs as modes, the runs' own residuals would be far too small."""
    values = (normal(530, 200, seed=0) / torch.arange(1, 201)) @ normal(200, 300, seed=1)
    basis = basis_of(values[:30])
    new, modes = values[30:] - basis.centre, basis.modes[0]
    assert len(modes) <= MOST_MODES
    assert basis.left_out_variance.mean() / (new - new @ modes.T @ modes).square().mean() == pytest.approx(1, abs=0.3)


def test_noise_that_the_standard_errors_explain_is_not_counted_twice():
    values = normal(80, 2, seed=0) @ normal(2, 400, seed=1) + 0.1 * normal(80, 400, seed=2)
    assert basis_of(values).modes.shape[1] == 2
    assert basis_of(values).left_out_variance.mean() == pytest.approx(0.01, rel=0.15)
    assert basis_of(values, se=0.1).left_out_variance.mean() < 0.002


@pytest.mark.parametrize("values", [torch.ones(6, 4).double(), normal(1, 4, seed=0), normal(2, 4, seed=0)])
def test_constant_or_very_few_curves_have_a_basis(values):
    assert all(each.isfinite().all() for each in basis_of(values))
