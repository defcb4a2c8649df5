import numpy as np
import pytest
import torch

from mfgp_embed.surrogate.scaling import OutputScaling

WELL_KNOWN = [-1.0, 1.0] * 3  # a mean of 0 and a spread of 1


def scaling(*by_level):
    y = torch.tensor([value for values in by_level for value in values], dtype=torch.float64)
    levels = torch.tensor([level for level, values in enumerate(by_level) for _ in values])
    return OutputScaling.of(y, levels, len(by_level))


@pytest.mark.parametrize(
    ("top", "centre", "scale"),
    [
        ([7 + 0.01 * value for value in WELL_KNOWN], 7, 0.01),  # enough runs to be believed
        ([], 0, 1),
        ([0.2], 0.2, 1),
        ([0.2, 0.4], 0.3, 1),
        ([-30, 30], 0, 30),
        ([500], 500, 500),  # perhaps in other units
        ([499, 501], 500, 500),
        ([999, 1001] * 2, 1000, 10),
        ([5] * 9, 5, 5),
    ],
)
@pytest.mark.parametrize(("unit", "shift"), [(1, 0), (1e-200, 0), (1e200, 0), (1, 1e6)])
def test_a_level_s_centre_and_scale(top, centre, scale, unit, shift):
    found = scaling(*([shift + unit * value for value in values] for values in (WELL_KNOWN, top)))
    np.testing.assert_allclose((found.centre - shift) / unit, [0, centre], atol=1e-7)
    np.testing.assert_allclose(found.scale / unit, [1, scale], rtol=1e-6)


@pytest.mark.parametrize(("value", "scale"), [(0.0, 1), (-1e-30, 1e-30), (0.1, 0.1)])
def test_a_constant_output_is_scaled_by_its_size(value, scale):
    np.testing.assert_allclose(scaling([value] * 7, [value] * 3).scale, scale)
