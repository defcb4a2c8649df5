"""The integrator and the acceptance step, with and without a scale per column."""

import math

import pytest
import torch
from torch.testing import assert_close

from mfgp_embed.errors import SettingsError
from mfgp_embed.stiefel import (
    MatrixLangevin,
    State,
    geodesic_step,
    project_tangent,
    sample,
    sample_uniform,
    with_gradient,
)
from mfgp_embed.stiefel.monte_carlo import geodesic_steps, hamiltonian, leapfrog

SHAPES = pytest.mark.parametrize("shape", [(5, 1), (6, 2), (3, 3)], ids=str)
FLOWS = pytest.mark.parametrize("scaled", [False, True], ids=["euclidean", "scaled"])


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def problem(shape, scaled):
    """A state, a momentum, a density whose gradient varies, and the scales."""
    generator = seeded()
    linear, noise = torch.randn(2, *shape, generator=generator, dtype=torch.float64)
    weights = torch.linspace(0, 2, linear.numel(), dtype=torch.float64).view(shape)

    def density(point):
        return (linear * point - weights * point.square()).sum(), linear - 2 * weights * point

    point, speeds = sample_uniform(*shape, generator), torch.linspace(0.2, 0.8, shape[1], dtype=torch.float64)
    return (
        State.at(point, density),
        project_tangent(point, noise),
        density,
        speeds + speeds[:, None] if scaled else None,
    )


def trajectory(state, momentum, density, scales, step_size, steps):
    for _ in range(steps):
        state, momentum = leapfrog(state, momentum, density, step_size, scales)
        yield state, momentum


@FLOWS
@SHAPES
def test_leapfrog_is_reversible(shape, scaled):
    start, momentum, *rest = problem(shape, scaled)
    *_, (far, carried) = trajectory(start, momentum, *rest, 0.1, 20)
    *_, (back, returned) = trajectory(far, -carried, *rest, 0.1, 20)
    assert (far.point - start.point).norm() > 0.1
    assert_close((back.point, -returned), (start.point, momentum), rtol=0, atol=1e-9)


@FLOWS
@SHAPES
def test_energy_error_is_of_second_order(shape, scaled):
    start, momentum, *rest = problem(shape, scaled)

    def worst_error(steps):
        path = trajectory(start, momentum, *rest, 1 / steps, steps)
        return max(abs(float(hamiltonian(*at) - hamiltonian(start, momentum))) for at in path)

    coarse, middle, fine = map(worst_error, (20, 40, 80))
    assert [coarse / middle, middle / fine] == pytest.approx([4, 4], rel=0.05)


@FLOWS
@pytest.mark.parametrize("shape", [(5, 1), (6, 2)], ids=str)
def test_orthonormal_and_tangent_after_10000_steps(shape, scaled):
    start, momentum, *rest = problem(shape, scaled)
    *_, (end, carried) = trajectory(start, momentum, *rest, 0.05, 10_000)
    assert_close(end.point.T @ end.point, torch.eye(shape[1]).double(), rtol=0, atol=1e-14)
    assert_close(end.point.T @ carried, -carried.T @ end.point, rtol=0, atol=1e-13)
    assert float(hamiltonian(end, carried)) == pytest.approx(float(hamiltonian(start, momentum)), abs=0.1)


@FLOWS
@SHAPES
def test_a_batch_moves_as_its_chains_do_one_by_one(shape, scaled):
    start, momentum, density, scales = problem(shape, scaled)

    def batched(points):
        return tuple(map(torch.stack, zip(*map(density, points), strict=True)))

    other, carried = leapfrog(start, momentum, density, 1.0, scales)
    own = [scales, scales / 2] if scaled else [None, None]
    states = State.at(torch.stack([start.point, other.point]), batched)
    ends, momenta = leapfrog(
        states, torch.stack([momentum, carried]), batched, 0.3, torch.stack(own) if scaled else None
    )
    for k, at in enumerate([(start, momentum), (other, carried)]):
        assert_close((State(*(each[k] for each in ends)), momenta[k]), leapfrog(*at, density, 0.3, own[k]))


@FLOWS
@pytest.mark.parametrize(("value", "slope"), [(math.nan, 0), (-math.inf, 0), (math.inf, 0), (0, math.nan)])
def test_a_bad_density_rejects_only_its_own_chain(scaled, value, slope):
    start, _, density, scales = problem((6, 2), scaled)

    def batched(points):
        values, gradients = map(torch.stack, zip(*map(density, points), strict=True))
        values[0], gradients[0] = value, slope
        return values, gradients

    states = State(*(torch.stack([each, each]) for each in start))
    end, moves = geodesic_steps(seeded(), states, batched, 1e-3, 3, scales)
    assert moves.accepted.tolist() == [False, True]
    assert end.point[0].equal(start.point)
    assert not end.point[1].equal(start.point)


@FLOWS
def test_an_accepted_step_ends_where_its_path_does(scaled):
    start, _, density, scales = problem((6, 2), scaled)
    end, transition = geodesic_step(seeded(), start, density, 1e-3, 4, scales)
    assert transition.accepted
    assert transition.acceptance == pytest.approx(1, abs=1e-4)
    assert len(transition.path) == 4
    assert_close(end, transition.path[-1])
    assert_close(end, State.at(end.point, density))


@FLOWS
@SHAPES
@pytest.mark.parametrize(("value", "slope"), [(math.nan, 0), (-math.inf, 0), (math.inf, 0), (0, math.nan), (-1e6, 0)])
def test_a_bad_density_rejects_the_move(shape, scaled, value, slope):
    start, _, _, scales = problem(shape, scaled)

    def bad(point):
        return point.new_tensor(value), torch.full_like(point, slope)

    end, transition = geodesic_step(seeded(), start, bad, 0.1, 3, scales)
    assert end is start
    assert (transition.accepted, transition.acceptance) == (False, 0)


@FLOWS
@SHAPES
@pytest.mark.parametrize("step_size", [1e3, 1e8, 1e15, 1e100])
def test_an_absurd_step_never_leaves_the_manifold(shape, scaled, step_size):
    start, _, _, scales = problem(shape, scaled)
    flat = MatrixLangevin(0 * start.point)
    end, _ = geodesic_step(seeded(), State.at(start.point, flat), flat, step_size, 3, scales)
    assert_close(end.point.T @ end.point, torch.eye(shape[1]).double())


def test_autograd_works_under_no_grad_and_on_a_constant():
    point = sample_uniform(4, 2, seeded())
    with torch.no_grad():
        assert_close(with_gradient(lambda w: w.pow(3).sum())(point), (point.pow(3).sum(), 3 * point.square()))
    assert not with_gradient(lambda w: w.new_zeros(()))(point)[1].any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_draws_depend_on_the_generator_alone_and_keep_dtype_and_device(dtype):
    start, global_state = torch.eye(4, dtype=dtype)[:, :2], torch.get_rng_state()

    def run(seed):
        return sample(MatrixLangevin(3 * start), start, seeded(seed), warmup=5, draws=6)

    with torch.device("meta"):
        draws = run(0)
    assert (draws.shape, draws.dtype) == ((6, 4, 2), dtype)
    assert torch.equal(draws, run(0))
    assert not torch.equal(draws, run(1))
    assert torch.equal(torch.get_rng_state(), global_state)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": torch.ones(2, 3)}, r"start must have shape \(D, d\) .* not \(2, 3\)"),
        ({"start": torch.full((3, 1), math.nan)}, "finite and linearly independent"),
        ({"log_density": MatrixLangevin(torch.full((3, 1), math.nan))}, "finite at the start"),
        ({"draws": 0}, "draws=0"),
        ({"warmup": -1}, "warmup=-1"),
        ({"step_size": 0.0}, "step_size=0.0"),
        ({"num_steps": 0}, "num_steps must be at least 1"),
    ],
)
def test_bad_arguments(arguments, message):
    good = {"log_density": MatrixLangevin(torch.ones(3, 1)), "start": torch.ones(3, 1), "generator": seeded()}
    with pytest.raises(SettingsError, match=message):
        sample(**good | arguments)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_samples_on_cuda():
    generator = torch.Generator("cuda").manual_seed(0)
    mode = sample_uniform(5, 2, generator)
    draws = sample(MatrixLangevin(1e3 * mode), sample_uniform(5, 2, generator), generator, warmup=100, draws=20)
    assert_close(draws.mean(0), mode, rtol=0, atol=0.05)
