"""The expected gain in hypervolume, against counting on a grid."""

import pytest
import torch

from mfgp_embed.next_runs.improvement import Aim, Front


@pytest.mark.parametrize("aims", [[Aim()], [Aim(), Aim(-1.0)], [Aim(target=0.3), Aim(), Aim(-1.0)]])
def test_the_gain_is_the_chance_of_dominating_each_free_point_summed(aims):
    count, step = len(aims), 0.1
    merits = torch.tensor([[-0.2, -1.0, 0.5], [-0.6, 0.4, -0.3], [-0.4, 0.0, 0.0]], dtype=torch.float64)[:, :count]
    reference = merits.new_full((count,), -1.5)
    front = Front(aims, torch.stack([torch.cat([merits[:2], reference[None]]), merits]), reference)
    moments = merits.new_full((1, 2, count), 0.1), merits.new_full((1, 1, count), 0.6)
    mean, sd = merits.new_tensor([[0.1], [0.6]])

    axis = torch.arange(-1.5 + step / 2, 3.5, step, dtype=torch.float64)
    grid = torch.cartesian_prod(*[axis] * count).view(-1, count)
    each = [aim.log_chance(mean, sd, grid[:, k]).exp() for k, aim in enumerate(aims)]
    noise = torch.randn(40_000, count, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    samples = torch.stack([aim.merit(0.1 + 0.6 * noise[:, k]) for k, aim in enumerate(aims)], 1)
    for scenario, points in enumerate([merits[:2], merits]):
        free = ~(grid[:, None] < points).all(2).any(1)
        expected = (torch.stack(each).prod(0) * free).sum().item() * step**count
        assert front.log_sum(Aim.log_improvement, *moments)[0, scenario].exp().item() == pytest.approx(
            expected, rel=0.01
        )
        gains = (samples > -1.5).all(1) & ~(samples[:, None] <= points).all(2).any(1)
        assert front.log_sum(Aim.log_chance, *moments)[0, scenario].exp().item() == pytest.approx(
            gains.double().mean().item(), abs=4 * 0.5 / 200
        )
