"""The chain's changes of variables: each must invert, and carry the right Jacobian and gradient."""

import pytest
import torch
from mfgp_embed.gp.model import Model
from mfgp_embed.inference.centring import Centring
from mfgp_embed.inference.warp import Layout, Warped, amplitude_curvature
from torch.autograd.functional import jacobian
from torch.testing import assert_close

from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.posterior import Posterior, Problem
from mfgp_embed.stiefel import orthonormalize, project_tangent, sample_uniform

INPUTS = 4
CASES = {
    "default": {},
    "one direction": {"dim": 1},
    "all directions": {"dim": INPUTS},
    "linear rho": {"linear_rho": True},
    "no relevance": {"relevance": False},
    "no residual": {"residual": False},
    "base kernel": {"base_kernels": ("matern52", "rbf")},
    "two outputs": {"outputs": 2},
}


def make(seed=0, dim=2, outputs=1, **switches):
    generator = torch.Generator().manual_seed(seed)
    model = Model(INPUTS, dim, 2, torch.device("cpu"), nugget=True, **switches)
    x = torch.randn(6, INPUTS, generator=generator).double()[[0, 1, 2, 3, 4, 5, 0, 1, 2]]
    levels = torch.tensor([0] * 6 + [1] * 3)
    runs = tuple(Runs(x, torch.randn(9, generator=generator).double(), levels) for _ in range(outputs))
    problem = Problem((model,) * outputs, runs)
    vector = 0.7 * torch.randn(problem.size, generator=generator).double()
    return (
        Posterior(problem),
        Centring(problem, torch.tensor(9.0).double()),
        vector,
        sample_uniform(INPUTS, dim, generator),
    )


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
        point, frame = centring.enter(vector, projection)
        assert_close(centring.leave(point, frame), (vector, projection))
        here, there = tangent_basis(frame), tangent_basis(projection)

        def in_charts(offset):
            moved = orthonormalize(frame + (here @ offset[len(point) :]).view_as(frame))
            new_vector, new_projection = centring.leave(point + offset[: len(point)], moved)
            return torch.cat([new_vector, new_projection.flatten() @ there])

        volume = jacobian(in_charts, torch.zeros(len(point) + here.shape[1]).double()).slogdet()[1]
        return centring.log_density(posterior, point, frame).value - posterior(vector, projection).value - volume

    assert_close(surplus(0), surplus(1))


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_centring_has_the_gradient_of_its_density(case):
    posterior, centring, point, frame = make(**case)
    *_, along, across = make(1, **case)
    found = centring.log_density(posterior, point, frame)
    by_point = slope(lambda at: centring.log_density(posterior, at, frame).value, point, along)
    by_frame = slope(lambda at: centring.log_density(posterior, point, at, True).value, frame, across)
    assert_close(found.vector_gradient @ along, by_point, rtol=1e-5, atol=1e-6)
    assert_close((found.projection_gradient * across).sum(), by_frame, rtol=1e-5, atol=1e-6)
    assert_close(centring.log_density(posterior, point, frame, True).projection_gradient, found.projection_gradient)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_warp_inverts_and_has_its_jacobian_and_gradient(case):
    posterior, _, vector, projection = make(**case)
    slopes = amplitude_curvature(posterior, vector, vector, projection).rsqrt()
    warped = Warped(lambda at: posterior(at, projection)[:2], vector, Layout(posterior.problem), slopes)
    assert_close(warped.release(warped.start), vector)
    along = make(1, **case)[2]
    at = warped.start + along
    value, gradient = warped(at)
    assert_close(value, posterior(warped.release(at), projection).value + jacobian(warped.release, at).slogdet()[1])
    assert_close(gradient @ along, slope(lambda each: warped(each)[0], at, along), rtol=1e-5, atol=1e-6)


def test_an_amplitude_is_as_loose_as_its_prior_when_idle_and_gains_two_per_run_at_work():
    posterior, _, vector, projection = make()
    layout, where = Layout(posterior.problem), int(posterior.problem.positions("log_noise")[0, 0])
    curvature = amplitude_curvature(posterior, vector, vector, projection)[layout.where.tolist().index(where)]
    assert_close(curvature[[0, -1]], posterior.prior_precision[where] + torch.tensor([0, 2 * 6]), rtol=0.01, atol=1e-3)
