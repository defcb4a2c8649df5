"""The kernel's values, against a textbook reference, and its hyperparameters and errors."""

import itertools
import math

import geoopt
import numpy as np
import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel
from gpytorch.priors import GammaPrior, NormalPrior
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from mfgp_embed import AutoregressiveMultiFidelityKernel as Kernel
from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.gp.langevin_prior import MatrixLangevinPrior

EVERYTHING = {"relevance": True, "residual": True, "constant": True, "nugget": True, "rho": "linear"}
OPTIONS = [{}, *({name: value} for name, value in EVERYTHING.items()), EVERYTHING]
POSITIVE = ["lengthscale", "outputscale", "linear_scale", "residual_scale", "residual_lengthscale", "constant"]


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def random_kernel(*sizes, **options):
    """Every raw parameter is random, so rho has either sign and raw_projection is off the manifold."""
    kernel = Kernel(*sizes, **options).double()
    for parameter in kernel.parameters():
        if parameter.requires_grad:
            parameter.data.normal_()
    return kernel


def rows(n, input_dim, num_levels):
    return torch.cat([torch.randn(n, input_dim, dtype=torch.float64), torch.arange(n)[:, None] % num_levels], 1)


def matern52(r):
    return (1 + math.sqrt(5) * r + 5 * r**2 / 3) * math.exp(-math.sqrt(5) * r)


@torch.no_grad()
def textbook(kernel, x1, x2, correlation=None):
    """One entry at a time, by recursion on f_t = rho_t f_(t-1) + delta_t, with the paper's theta."""
    tau = 1.0 if kernel.relevance is None else kernel.relevance.numpy()
    W, D = kernel.projection.numpy(), kernel.input_dim

    def rho(t, x):
        slope = 0.0 if kernel.rho_slope is None else kernel.rho_slope[t - 1].numpy() @ W.T @ (tau * x)
        return float(kernel.rho[t - 1]) + slope

    def delta(t, a, b):
        a, b = tau * a, tau * b
        if correlation is None:
            theta = math.sqrt(2) * kernel.lengthscale[t].numpy()
            value = math.exp(-sum((W[:, j] @ (a - b) / theta[j]) ** 2 for j in range(W.shape[1])))
        else:
            value = correlation(t, W.T @ (a - b))
        value *= float(kernel.outputscale[t])
        if kernel.residual_scale is not None:
            distance = math.dist(a, b) / math.sqrt(D) / float(kernel.residual_lengthscale[t])
            value += float(kernel.linear_scale[t]) * (a @ b) / D + float(kernel.residual_scale[t]) * matern52(distance)
        if kernel.nugget is not None and t < kernel.num_levels - 1 and (a == b).all():
            value += float(kernel.nugget[t])
        return value if kernel.constant is None else value + float(kernel.constant[t])

    def cov(a, t, b, u):
        if t > u:
            return rho(t, a) * cov(a, t - 1, b, u)
        if t < u:
            return cov(b, u, a, t)
        return delta(t, a, b) + (rho(t, a) * rho(t, b) * cov(a, t - 1, b, t - 1) if t else 0.0)

    entries = [[cov(a[:-1], int(a[-1]), b[:-1], int(b[-1])) for b in x2.numpy()] for a in x1.numpy()]
    return torch.from_numpy(np.array(entries))


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "+".join(options) or "bare")
@pytest.mark.parametrize("sizes", [(5, 2, 1), (5, 1, 2), (3, 3, 4)], ids=str)
def test_equals_the_textbook(sizes, options):
    kernel = random_kernel(*sizes, **options)
    x1, x2 = rows(7, sizes[0], sizes[2]), rows(5, sizes[0], sizes[2])
    x2[0, :-1] = x1[-1, :-1]  # a point that two levels share, as in a nested design
    assert_close(kernel(x1, x2).to_dense(), textbook(kernel, x1, x2), rtol=1e-10, atol=1e-12)
    assert_close(kernel(x1, diag=True), textbook(kernel, x1, x1).diagonal(), rtol=1e-10, atol=1e-12)


def test_base_kernels_equal_the_textbook():
    bases = [MaternKernel(2.5, ard_num_dims=2), RQKernel()]
    kernel, x = random_kernel(4, 2, 2, base_kernels=bases, **EVERYTHING), rows(6, 4, 2)

    def correlation(level, difference):
        r = np.linalg.norm(difference / bases[level].lengthscale.numpy())
        alpha = float(bases[1].alpha)
        return (1 + r**2 / (2 * alpha)) ** -alpha if level else matern52(r)

    expected = textbook(kernel, x, x, correlation)
    assert kernel.lengthscale is None
    assert_close(kernel(x).to_dense(), expected)
    assert_close(kernel(x, diag=True), expected.diagonal())


def test_one_level_is_gpytorchs_rbf_on_the_projected_inputs():
    kernel, rbf, x = random_kernel(5, 2, 1), RBFKernel(ard_num_dims=2).double(), rows(6, 5, 1)
    rbf.lengthscale = kernel.lengthscale
    assert_close(kernel(x).to_dense(), kernel.outputscale * rbf(x[:, :-1] @ kernel.projection).to_dense())


def test_fixed_rho_of_either_sign():
    kernel = Kernel(2, 1, 3, rho=[-2.0, 0.5]).initialize(outputscale=torch.tensor([1.0, 2.0, 3.0]))
    one_point = torch.tensor([[0.3, 0.7, level] for level in range(3)])
    assert_close(kernel(one_point).to_dense(), torch.tensor([[1, -2, -1], [-2, 6, 3], [-1, 3, 4.5]]))
    assert not kernel.raw_rho.requires_grad
    assert Kernel(2, 1, 3, rho=-1).rho.tolist() == [-1, -1]


@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**16),
    dims=st.lists(st.integers(1, 6), min_size=2, max_size=2).map(sorted),
    num_levels=st.integers(1, 4),
    options=st.sampled_from(OPTIONS),
    scale=st.sampled_from([1e-3, 1.0, 30.0]),
)
def test_symmetric_and_positive_semidefinite(seed, dims, num_levels, options, scale):
    torch.manual_seed(seed)
    kernel, x = random_kernel(dims[1], dims[0], num_levels, **options), rows(12, dims[1], num_levels)
    x[:, :-1] *= scale
    x[-3:, :-1] = x[:3, :-1]
    matrix = kernel(x).to_dense().detach()
    rounding = 1e-9 * float(matrix.abs().max())
    assert_close(matrix, matrix.T, rtol=0, atol=rounding)
    assert torch.linalg.eigvalsh(matrix)[0] > -rounding


@pytest.mark.parametrize("matern", [False, True])
def test_gradients_equal_finite_differences(matern):
    bases = [MaternKernel(2.5), MaternKernel(2.5)] if matern else None
    kernel, x = random_kernel(3, 2, 2, base_kernels=bases, **EVERYTHING), rows(4, 3, 2)
    kernel.projection = torch.eye(3)[:, :2]  # on the manifold, where an SVD would have no gradient
    assert torch.autograd.gradcheck(lambda *_: kernel(x).to_dense(), tuple(kernel.parameters()), fast_mode=True)


def test_batch_members_are_independent_kernels():
    kernel, x = random_kernel(4, 2, 3, batch_shape=torch.Size([2, 3]), **EVERYTHING), rows(5, 4, 3)
    matrices, diagonals = kernel(x).to_dense(), kernel(x, diag=True)
    for index in itertools.product(range(2), range(3)):
        assert_close(matrices[index], textbook(kernel[index], x, x))
        assert_close(diagonals[index], matrices[index].diagonal())


def test_level_is_rounded_and_takes_no_gradient():
    kernel, x = random_kernel(3, 2, 2, **EVERYTHING), rows(4, 3, 2)
    drifted = x.clone()
    drifted[:, -1] += torch.tensor([-0.4, 0.4, 0.3, -0.3])
    matrix = kernel(drifted.requires_grad_()).to_dense()
    matrix.sum().backward()
    assert_close(matrix, kernel(x).to_dense())
    assert drifted.grad[:, :-1].all()
    assert not drifted.grad[:, -1].any()


def test_defaults_are_the_papers_model():
    kernel = Kernel(input_dim=85, embedding_dim=3, num_levels=2)
    shapes = {name: tuple(parameter.shape) for name, parameter in kernel.named_parameters()}
    assert shapes == {"raw_projection": (85, 3), "raw_lengthscale": (2, 3), "raw_outputscale": (2,), "raw_rho": (1,)}
    assert isinstance(kernel.raw_projection, geoopt.ManifoldParameter)
    assert isinstance(kernel.raw_projection.manifold, geoopt.EuclideanStiefelExact)
    assert_close(kernel.projection, kernel.raw_projection.data)
    assert not kernel.is_stationary


@pytest.mark.parametrize("name", [*POSITIVE, "rho", "rho_slope"])
def test_setter_constraint_and_prior(name):
    options = {f"{name}_constraint": Interval(0.1, 5.0), f"{name}_prior": NormalPrior(2.0, 1e-3)}
    kernel = Kernel(4, 2, 3, **EVERYTHING, **options).double()
    setattr(kernel, name, 0.3)
    assert_close(getattr(kernel, name), torch.full_like(getattr(kernel, name), 0.3), rtol=1e-12, atol=0)
    with pytest.raises(RuntimeError, match="out of bounds"):
        setattr(kernel, name, 6.0)
    kernel.sample_from_prior(f"{name}_prior")
    ((_, module, _, closure, _),) = kernel.named_priors()
    assert (closure(module) - 2).abs().max() < 0.01


def test_a_constraints_initial_value_is_kept():
    assert_close(Kernel(3, 1, 2, rho_constraint=GreaterThan(0.0, initial_value=2.5)).rho, torch.tensor([2.5]))


def test_relevance_is_normalised_after_its_prior():
    kernel = Kernel(2, 1, 1, relevance=True, relevance_prior=GammaPrior(2.0, 1.0))
    kernel.relevance = [1.0, 7.0]
    ((_, module, _, closure, _),) = kernel.named_priors()
    assert_close(kernel.relevance, torch.tensor([0.2, 1.4]))
    assert_close(closure(module), torch.tensor([1.0, 7.0]))


def test_projection_setter_orthonormalises_in_order_and_keeps_signs():
    kernel = Kernel(3, 2, 1)
    parameter = kernel.raw_projection
    kernel.projection = torch.tensor([[-2.0, 1.0], [0.0, 3.0], [0.0, 0.0]])
    assert_close(kernel.projection, torch.tensor([[-1.0, 0.0], [0.0, 1.0], [0.0, 0.0]]))
    assert kernel.raw_projection is parameter


def test_matrix_langevin_prior_is_the_trace():
    prior = MatrixLangevinPrior.around(3 * torch.eye(4)[:, :1], concentration=7.0, dim=2)
    points = torch.stack([torch.eye(4)[:, :2], -torch.eye(4)[:, :2], torch.eye(4)[:, 1:3]])
    assert prior.log_prob(points).tolist() == [7, -7, 0]


@pytest.mark.parametrize(("parameter", "message"), [(torch.ones(3), "D, d"), (torch.full((3, 1), math.nan), "finite")])
def test_bad_matrix_langevin_parameter(parameter, message):
    with pytest.raises(SettingsError, match=message):
        MatrixLangevinPrior(parameter)


@pytest.mark.parametrize(
    ("sizes", "options", "message"),
    [
        ((3, 4, 2), {}, "embedding_dim must be from 1 to input_dim=3, not 4"),
        ((3, 0, 2), {}, "embedding_dim must be from 1"),
        ((3, 1, 0), {}, "num_levels must be at least 1"),
        ((3, 1, 2), {"rho": "fixed"}, "rho must be 'learn', 'linear' or fixed numbers"),
        ((3, 1, 3), {"rho": [1.0, 2.0, 3.0]}, "one finite number, or 2 of them"),
        ((3, 1, 2), {"rho": math.nan}, "one finite number"),
        ((3, 1, 2), {"base_kernels": [RBFKernel()]}, "list of 2 kernels"),
        ((3, 1, 2), {"base_kernels": RBFKernel()}, "list of 2 kernels"),
        ((3, 1, 2), {"constant_prior": GammaPrior(1.0, 1.0)}, "constant, which this kernel does not have"),
        ((3, 2, 2), {"projection_prior": MatrixLangevinPrior(torch.ones(3, 1))}, r"over \(3, 1\) matrices"),
    ],
)
def test_bad_arguments(sizes, options, message):
    with pytest.raises(SettingsError, match=message):
        Kernel(*sizes, **options)


def test_bad_assignments():
    kernel = Kernel(3, 2, 2)
    with pytest.raises(SettingsError, match=r"shape \(3, 2\), not \(2, 3\)"):
        kernel.projection = torch.randn(2, 3)
    with pytest.raises(SettingsError, match="linearly independent"):
        kernel.projection = torch.ones(3, 2)
    with pytest.raises(RuntimeError, match="built without relevance"):
        kernel.relevance = 1.0


def test_wrong_number_of_columns():
    with pytest.raises(DataError, match=r"Expected 4 columns \(3 inputs, then the level\), but got 3"):
        Kernel(3, 2, 2)(torch.zeros(5, 3)).to_dense()


@pytest.mark.parametrize("level", [2, -1, 1.6, math.nan, math.inf])
def test_unknown_level(level):
    x = torch.zeros(2, 5, 4)
    x[1, 3, -1] = level
    with pytest.raises(DataError, match=f"Unknown level {level} in row 3: .* from 0 .* to 1"):
        Kernel(3, 2, 2)(x).to_dense()
