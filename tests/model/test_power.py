"""The power transforms, on awkward columns."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from tests.model.cases import COLUMNS, power_transform

Z = torch.randn(50, generator=torch.Generator().manual_seed(0), dtype=torch.float64).sort().values
each_column = pytest.mark.parametrize("kind", COLUMNS)
POWERS = [-1.0, 0.0, 1e-7, 0.5, 1.0, 2.0]


def at_power(kind, power, side="output"):
    column = COLUMNS[kind](Z)
    return column, power_transform(side, [column]).at_powers(Z.new_tensor([power]))


def with_points_beyond(column):
    reach = (column.max() - column.min()) * Z.new_tensor([0.1, 3, 100])
    return torch.cat([column.min() - reach, column, column.max() + reach]).unique()


@pytest.mark.parametrize("power", POWERS)
@pytest.mark.parametrize("kind", ["positive", "signed", "negative"])
def test_equals_box_cox_or_yeo_johnson_up_to_a_shift_and_a_factor(kind, power):
    column, transform = at_power(kind, power)
    standard = transform.standardize(column).numpy()
    expected = stats.boxcox(column.numpy(), power) if kind == "positive" else stats.yeojohnson(standard, power)
    np.testing.assert_allclose(stats.zscore(transform(column).numpy()), stats.zscore(expected), atol=1e-7)


@each_column
def test_a_power_of_one_only_standardises(kind):
    column, transform = at_power(kind, 1.0)
    raw = with_points_beyond(column)
    values, log_slopes = transform.with_log_slope(raw)
    # An offset of 1e9 leaves the values themselves seven digits.
    assert_close((values, log_slopes), (transform.standardize(raw), torch.zeros_like(raw)), rtol=1e-6, atol=1e-6)


@each_column
@pytest.mark.parametrize("side", ["input", "output"])
def test_rises_everywhere_and_has_the_slope_that_it_reports(kind, side):
    for power in POWERS:
        column, transform = at_power(kind, power, side)
        raw = with_points_beyond(column).requires_grad_()
        values = transform(raw)
        assert values.isfinite().all()
        # Across 20 decades, a power other than 0 merges the values at one end to within rounding.
        assert (values.diff() >= 0).all() if kind == "20 decades" else (values.diff() > 0).all()
        slope = torch.autograd.grad(values.sum(), raw)[0]
        assert_close(transform.log_jacobian(raw).exp(), slope, rtol=1e-7, atol=1e-12 * float(slope.detach().max()))


@each_column
def test_inverts_on_the_whole_line(kind):
    for power in POWERS:
        column, transform = at_power(kind, power)
        raw = with_points_beyond(column)
        values, slope = transform(raw), transform.log_jacobian(raw).exp()
        # Rounding on the process's scale comes back divided by the slope.
        allowed = 1e-12 * (raw.abs() + (1 + values.abs()) / slope)
        assert ((transform.inverse(values) - raw).abs() <= allowed).all()
        line = torch.linspace(-30, 30, 241, dtype=torch.float64)
        assert transform.inverse(line).isfinite().all()
        assert (transform.inverse(line).diff() > 0).all()


@each_column
def test_an_outputs_reference_values_keep_their_standardised_mean_and_spread(kind):
    transform = power_transform("output", [COLUMNS[kind](Z)])
    for power in POWERS:
        values = transform.at_powers(Z.new_tensor([power]))(transform.reference)
        assert_close(torch.std_mean(values), torch.std_mean(transform.affine(transform.reference)), rtol=0, atol=1e-6)


@each_column
def test_the_values_keep_their_size_at_any_power(kind):
    for power in POWERS:
        column, transform = at_power(kind, power)
        assert transform(column).abs().max() < 100


@pytest.mark.parametrize("power", POWERS)
@pytest.mark.parametrize("kind", ["tiny units", "huge units"])
def test_a_change_of_units_changes_nothing(kind, power):
    (column, transform), (plain_column, plain) = at_power(kind, power), at_power("positive", power)
    assert_close(transform.with_log_slope(column), plain.with_log_slope(plain_column))


@pytest.mark.parametrize("power", POWERS)
def test_a_huge_offset_leaves_the_standardised_values(power):
    column, transform = at_power("huge offset", power)
    assert_close(transform(column), transform.standardize(column), rtol=0, atol=1e-6)


@pytest.mark.parametrize("kind", ["positive", "20 decades", "tiny units", "huge units"])
def test_the_way_back_from_a_fixed_logarithm_is_positive(kind):
    transform = power_transform("output", [COLUMNS[kind](Z)], fixed=0.0)({})
    assert (transform.inverse(torch.linspace(-10, 10, 41, dtype=torch.float64)) > 0).all()


def test_a_fixed_power_stays_while_the_others_are_learned():
    columns = [Z.exp(), Z.exp(), Z]
    plain = power_transform("input", columns)
    transform = plain.of("input", columns, plain, Z.new_tensor([0.0, math.nan, math.nan]))
    values = {"input_power_mean": Z.new_tensor([0.3, -0.2]), "input_power_offset": Z.new_zeros(2, 3)}
    assert transform.powers(values).tolist() == [[0, 0.3, 1], [0, -0.2, 1]]


def test_an_outputs_signed_levels_share_one_power_and_the_inputs_do_not():
    columns, offsets = [Z, Z.exp(), 5 * Z - 1], Z.new_tensor([3.0, 0.0, -1.0])
    outputs, inputs = (
        power_transform(side, columns).powers(
            {f"{side}_power_mean": Z.new_tensor(0.3), f"{side}_power_offset": offsets}
        )
        for side in ("output", "input")
    )
    assert outputs[0] == outputs[2] < 1
    assert outputs[1] == 0.3
    assert inputs[0] > 1 > inputs[2]


def test_a_search_starts_at_the_logarithm_only_for_a_design_in_logarithms():
    even = torch.linspace(0, 1, 30, dtype=torch.float64)
    assert power_transform("input", [10 ** (4 * even), 1 + 9 * even, even - 0.3]).start.tolist() == [0, 1, 1]
