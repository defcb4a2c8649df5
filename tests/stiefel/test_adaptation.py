"""Tuning the step size."""

import math
import statistics

import pytest
import torch

from mfgp_embed.stiefel import MatrixLangevin, State, StepSize, geodesic_step, monte_carlo, sample
from mfgp_embed.stiefel.adaptation import JITTER, TARGET_ACCEPTANCE

START = torch.eye(8, dtype=torch.float64)[:, :2]


@pytest.mark.parametrize("first", [1e-3, 10.0])
def test_finds_the_root_of_a_known_acceptance_curve(first):
    step = StepSize(first)
    for _ in range(500):
        step = step.adapted(math.exp(-(step.value**2)))
    assert step.value == pytest.approx(math.sqrt(-math.log(TARGET_ACCEPTANCE)), rel=1e-3)


def test_stops_at_the_largest_step():
    assert StepSize(0.9).adapted(1.0, largest=1.0) == (1.0, 1)


def test_jitter_fills_its_range():
    generator = torch.Generator().manual_seed(0)
    steps = [StepSize(2.0).jittered(generator) for _ in range(1000)]
    # 1,000 uniform draws miss the outer 1% of their range with probability 4e-5.
    assert 0 <= min(steps) - 2 * (1 - JITTER) < 0.01 * 4 * JITTER
    assert 0 <= 2 * (1 + JITTER) - max(steps) < 0.01 * 4 * JITTER


@pytest.mark.parametrize("first", [1e-3, 1.0])
@pytest.mark.parametrize("scales", [None, torch.tensor([[1.0, 0.5], [0.5, 0.7]]).double()], ids=["euclidean", "scaled"])
def test_reaches_the_target_acceptance_from_far_away(first, scales):
    density, generator = MatrixLangevin(400 * START), torch.Generator().manual_seed(0)
    state, step, seen = State.at(START, density), StepSize(first), []
    for _ in range(400):
        state, transition = geodesic_step(generator, state, density, step.jittered(generator), 3, scales)
        step = step.adapted(transition.acceptance)
        seen.append(transition.acceptance)
    settled = seen[200:]
    assert statistics.mean(settled) == pytest.approx(TARGET_ACCEPTANCE, abs=4 * statistics.stdev(settled) / 200**0.5)


def test_sample_adapts_in_warm_up_and_never_after(monkeypatch):
    sizes = []

    def recording_step(generator, state, log_density, step_size, num_steps):
        sizes.append(step_size)
        return geodesic_step(generator, state, log_density, step_size, num_steps)

    monkeypatch.setattr(monte_carlo, "geodesic_step", recording_step)
    monkeypatch.setattr(StepSize, "jittered", lambda self, generator: self.value)
    sample(MatrixLangevin(400 * START), START, torch.Generator().manual_seed(0), warmup=10, draws=10, num_steps=2)
    assert len(set(sizes[:11])) == 11
    assert sizes[10:] == [sizes[10]] * 10
