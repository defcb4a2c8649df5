"""Tangent spaces, both flows and the QR gradient, against exact solutions."""

import math

import geoopt
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from mfgp_embed.stiefel import geodesic_flow, orthonormalize, project_tangent
from mfgp_embed.stiefel.geometry import qr_gradient, scale_tangent, scaled_flow, signed_qr

SHAPES = pytest.mark.parametrize("shape", [(5, 1), (6, 2), (4, 3), (3, 3), (1, 1)], ids=str)
TIGHT = {"rtol": 0, "atol": 1e-9}


def normal(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def phase(shape, seed=0):
    """A point, a tangent vector there, and unequal scales."""
    point, scales = orthonormalize(normal(seed, *shape)), normal(seed + 2, shape[1], shape[1]).sigmoid()
    return point, project_tangent(point, normal(seed + 1, *shape)), scales + scales.T


@SHAPES
def test_signed_qr_is_unique_and_fixes_the_manifold(shape):
    matrix = normal(0, 4, *shape)
    q, r = signed_qr(matrix)
    assert_close((q @ r, r.triu(), orthonormalize(q), orthonormalize(-q)), (matrix, r, q, -q))
    assert (r.diagonal(dim1=-2, dim2=-1) > 0).all()


@SHAPES
def test_tangent_projection_equals_geoopts(shape):
    (point, _, _), vector = phase(shape), normal(3, *shape)
    assert_close(project_tangent(point, vector), geoopt.EuclideanStiefelExact().proju(point, vector))


@SHAPES
def test_scaling_is_self_adjoint_and_with_unit_scales_a_projection(shape):
    (point, _, scales), a, b = phase(shape), normal(3, *shape), normal(4, *shape)
    assert_close((scale_tangent(point, a, scales) * b).sum(), (scale_tangent(point, b, scales) * a).sum())
    assert_close(scale_tangent(point, a, torch.ones_like(scales)), project_tangent(point, a))


@SHAPES
def test_euclidean_flow_solves_the_geodesic_equation(shape):
    (start, speed, _), step = phase(shape), 1e-5
    point, velocity = geodesic_flow(start, speed, 0.7)
    ahead, behind = (torch.stack(geodesic_flow(start, speed, 0.7 + sign * step)) for sign in (1, -1))
    assert_close(geodesic_flow(start, speed, 0.0), (start, speed))
    assert_close(((ahead - behind) / (2 * step)).unbind(), (velocity, -point @ velocity.T @ velocity))
    assert_close(point, geoopt.EuclideanStiefelExact().expmap(start, 0.7 * speed))


def test_one_column_follows_a_great_circle():
    east, north, _ = torch.eye(3, dtype=torch.float64)[:, :, None]
    assert_close(geodesic_flow(east, 2 * north, math.pi / 4), (north, -2 * east))
    assert_close(scaled_flow(east, 2 * north, math.pi / 2, torch.tensor([[0.5]])), (north, -2 * east))


@SHAPES
def test_no_velocity_no_motion(shape):
    point, _, scales = phase(shape)
    assert_close(geodesic_flow(point, 0 * point, 2.0), (point, 0 * point))
    assert_close(scaled_flow(point, 0 * point, 2.0, scales), (point, 0 * point))


@SHAPES
def test_scaled_flow_is_a_rotation_of_the_whole_space_at_the_scaled_velocity(shape):
    point, momentum, scales = phase(shape)
    velocity = scale_tangent(point, momentum, scales)
    spin = velocity @ point.T - point @ velocity.T - point @ (point.T @ velocity) @ point.T
    rotation = torch.matrix_exp(0.7 * spin)
    assert_close((spin @ point, spin.T), (velocity, -spin))
    assert_close(scaled_flow(point, momentum, 0.7, scales), (rotation @ point, rotation @ momentum))


def test_a_column_whose_scales_are_zero_stands_still():
    point, momentum, _ = phase((5, 2))
    moved, _ = scaled_flow(point, momentum, 0.5, torch.tensor([[0.0, 0.0], [0.0, 1.0]]).double())
    assert_close(moved[:, 0], point[:, 0])
    assert (moved - point)[:, 1].norm() > 0.1


@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**16),
    dims=st.lists(st.integers(1, 7), min_size=2, max_size=2),
    times=st.tuples(st.floats(-1, 1), st.floats(-1, 1)),
    speed=st.sampled_from([1e-9, 1.0, 3.0]),
    scaled=st.booleans(),
)
def test_flows_keep_the_manifold_and_the_energy_compose_and_reverse(seed, dims, times, speed, scaled):
    start, momentum, scales = phase((max(dims), min(dims)), seed)
    momentum = speed * momentum

    def flow(*arguments):
        return scaled_flow(*arguments, scales) if scaled else geodesic_flow(*arguments)

    point, carried = flow(start, momentum, times[0])
    assert_close(point.T @ point, torch.eye(min(dims)).double(), **TIGHT)
    assert_close(point.T @ carried, -carried.T @ point, **TIGHT)
    assert_close(carried.norm(), momentum.norm(), **TIGHT)
    assert_close(flow(point, carried, times[1]), flow(start, momentum, sum(times)), **TIGHT)
    assert_close(flow(point, -carried, times[0]), (start, -momentum), **TIGHT)


@SHAPES
@pytest.mark.parametrize("with_diagonal", [False, True])
def test_qr_gradient_equals_autograd(shape, with_diagonal):
    matrix, on_q, on_diagonal = normal(0, *shape).requires_grad_(), normal(1, *shape), normal(2, shape[1])
    q, r = signed_qr(matrix)
    value = (q * on_q).sum() + with_diagonal * (r.diagonal().log() @ on_diagonal)
    gradient = qr_gradient(q.detach(), r.detach(), on_q, on_diagonal if with_diagonal else None)
    assert_close(gradient, torch.autograd.grad(value, matrix)[0])
