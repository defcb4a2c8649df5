"""Ticks on a learned scale."""

import numpy as np
import pytest
import torch

from mfgp_embed.model.power import PowerTransform
from mfgp_embed.model.transform import Transform
from mfgp_embed.report.scales import Scale
from mfgp_embed.report.style import panels, plain_number


@pytest.mark.parametrize(
    ("value", "text"),
    [(-0.0, "0"), (0.1 + 0.2, "0.3"), (5e4, "50000"), (2e5, "2e5"), (101500.0, "101500"), (-1.5e-4, "-1.5e-4")],
)
def test_a_tick_has_its_shortest_form(value, text):
    assert plain_number(value).replace("\N{MINUS SIGN}", "-") == text


def test_a_tick_that_misses_zero_by_rounding_is_zero():
    _, [axes] = panels(3)
    assert axes.yaxis.get_major_formatter().format_ticks([0.1 + 0.2 - 0.3, 1e-4, 2e-4])[0] == "0"


@pytest.mark.parametrize(
    ("low", "high", "power"), [(1e-9, 1e3, 0.0), (3.0, 40.0, -1.0), (-5.0, 80.0, 0.3), (1e6, 1e6 + 1, 0.5)]
)
def test_ticks_are_round_and_spread_over_the_axis(low, high, power):
    values = torch.linspace(low, high, 30, dtype=torch.float64)
    affine = Transform(values.mean()[None], 1 / values.std()[None])
    scale = Scale(PowerTransform.of("input", [values], affine, values.new_tensor([power]))({}))
    ticks = scale.ticks(low, high, 5)
    first, last = scale.forward(np.array([low, high]))
    np.testing.assert_allclose(
        (scale.forward(np.array(ticks)) - first) / (last - first), np.arange(0.1, 1, 0.2), atol=0.1
    )
    assert all(len(plain_number(tick)) <= (9 if low == 1e6 else 5) for tick in ticks)
