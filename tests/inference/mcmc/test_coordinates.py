"""The chain's changes of variables: each must invert, and carry the right Jacobian and gradient."""

import pytest
import torch
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from mfgp_embed.inference.mcmc.amplitudes import Amplitudes, Warped
from mfgp_embed.inference.mcmc.centring import Centring
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.stiefel import orthonormalize, project_tangent, sample_uniform
from tests.model.cases import DEFAULT, EVERYTHING, make_case, random_vector

INPUTS, CURVATURE = 4, torch.tensor(9.0, dtype=torch.float64)
CASES = {
    "released terms": {},
    "default": DEFAULT,
    "nonlinear link": EVERYTHING,
    "one direction": {"dim": 1},
    "all directions": {"dim": INPUTS},
    "linear rho": {"linear_rho": True},
    "no relevance": {"relevance": False},
    "no residual": {"residual": False},
    "base kernel": {"base_kernels": ("matern52", "rbf")},
    "two outputs": EVERYTHING | {"outputs": 2},
}


def make(seed=0, dim=2, outputs=1, **switches):
    generator = torch.Generator().manual_seed(seed)
    cases = [make_case((6, 3), INPUTS, dim, seed + k, **{"nugget": True} | switches) for k in range(outputs)]
    problem = Problem(tuple(case.model for case in cases), tuple(case.runs for case in cases))
    vector, projection = random_vector(problem, generator), sample_uniform(INPUTS, dim, generator)
    return Posterior(problem), Centring(problem), vector, projection


def directions(case):
    """One for the vector, which leaves its switches alone, and one for the projection."""
    posterior, _, along, across = make(1, **case)
    return along * posterior.problem.gather(lambda parameter: not parameter.discrete), across


def leave(centring, point, frame):
    return centring.from_sampler_coordinates(centring.scales(point, CURVATURE), frame)


def density(centring, posterior, point, frame):
    return centring.log_density(posterior, centring.scales(point, CURVATURE), frame)


def tangent_basis(frame):
    """Orthonormal, so that volumes in it are those of the uniform measure."""
    units = torch.eye(frame.numel(), dtype=frame.dtype).view(-1, *frame.shape)
    values, vectors = torch.linalg.eigh(torch.stack([project_tangent(frame, unit).flatten() for unit in units]))
    return vectors[:, values > 0.5]


def slope(function, at, direction):
    return (function(at + 1e-6 * direction) - function(at - 1e-6 * direction)) / 2e-6


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_centring_is_the_posterior_times_the_volume_of_its_map(case):
    def surplus(seed):
        """Zero up to a constant."""
        posterior, centring, vector, projection = make(seed, **case)
        point, frame = centring.to_sampler_coordinates(vector, projection, CURVATURE)
        assert_close(leave(centring, point, frame), (vector, projection))
        here, there = tangent_basis(frame), tangent_basis(projection)

        def in_charts(offset):
            moved = orthonormalize(frame + (here @ offset[len(point) :]).view_as(frame))
            new_vector, new_projection = leave(centring, point + offset[: len(point)], moved)
            return torch.cat([new_vector, new_projection.flatten() @ there])

        volume = jacobian(in_charts, torch.zeros(len(point) + here.shape[1]).double()).slogdet()[1]
        return density(centring, posterior, point, frame).value - posterior(vector, projection).value - volume

    assert_close(surplus(0), surplus(1))


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_centring_has_the_gradient_of_its_density(case):
    posterior, centring, point, frame = make(**case)
    along, across = directions(case)
    found = density(centring, posterior, point, frame)
    by_point = slope(lambda at: density(centring, posterior, at, frame).value, point, along)
    scales = centring.scales(point, CURVATURE)
    given = posterior.given(scales.vector)
    by_frame = slope(lambda at: centring.basis_density(posterior, given, scales, at)[0], frame, across)
    assert_close(found.vector_gradient @ along, by_point, rtol=1e-5, atol=1e-6)
    assert_close((found.projection_gradient * across).sum(), by_frame, rtol=1e-5, atol=1e-6)
    assert_close(centring.basis_density(posterior, given, scales, frame)[1], found.projection_gradient)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_warp_inverts_and_has_its_jacobian_and_gradient(case):
    posterior, _, vector, projection = make(**case)
    amplitudes = Amplitudes(posterior.problem)
    slopes = amplitudes.curvature(posterior, vector, vector, projection).rsqrt()
    warped = Warped(lambda at: posterior(at, projection)[:2], vector, amplitudes, slopes)
    assert_close(warped.unwarp(warped.start), vector)
    along = directions(case)[0]
    at = warped.start + along
    value, gradient = warped(at)
    assert_close(value, posterior(warped.unwarp(at), projection).value + jacobian(warped.unwarp, at).slogdet()[1])
    assert_close(gradient @ along, slope(lambda each: warped(each)[0], at, along), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_batch_has_the_coordinates_and_densities_of_its_chains(case):
    posterior, centring, *first = make(**case)
    amplitudes, points = Amplitudes(posterior.problem), [(*first, CURVATURE), (*make(1, **case)[2:], 3 * CURVATURE)]

    def answers(vector, projection, curvature):
        point, frame = centring.to_sampler_coordinates(vector, projection, curvature)
        slopes = amplitudes.curvature(posterior, point, vector, projection).rsqrt()

        def inner(at):
            return centring.log_density(posterior, centring.scales(at, curvature), frame)[:2]

        warped = Warped(inner, point, amplitudes, slopes)
        return point, frame, slopes, warped.start, *warped(warped.start)

    together = answers(*map(torch.stack, zip(*points, strict=True)))
    for k, point in enumerate(points):
        assert_close([each[k] for each in together], answers(*point))


def test_an_amplitude_is_as_loose_as_its_prior_when_idle_and_gains_two_per_run_at_work():
    posterior, _, vector, projection = make()
    layout, where = Amplitudes(posterior.problem), int(posterior.problem.positions("noise")[0, 0])
    curvature = layout.curvature(posterior, vector, vector, projection)[layout.where.tolist().index(where)]
    assert_close(curvature[[0, -1]], posterior.prior_precision[where] + torch.tensor([0, 2 * 6]), rtol=0.01, atol=1e-3)
