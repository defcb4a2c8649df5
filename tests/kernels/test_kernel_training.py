"""The kernel inside other people's GPyTorch models."""

import geoopt
import gpytorch
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from torch.testing import assert_close

from mfgp_embed import AutoregressiveMultiFidelityKernel as Kernel
from mfgp_embed import MultiFidelityGaussianLikelihood
from mfgp_embed.gp.langevin_prior import MatrixLangevinPrior

DIRECTION = torch.tensor([0.6, -0.8, 0.0, 0.0], dtype=torch.float64)
RHO = -1.5
INPUTS = range(4)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def runs(cheap, expensive, noise=0.05):
    x = torch.randn(cheap + expensive, 5, dtype=torch.float64)
    x[:, -1] = torch.arange(len(x)) >= cheap
    low = torch.sin(x[:, :-1] @ DIRECTION)
    return x, torch.where(x[:, -1] == 1, RHO * low, low) + noise * torch.randn_like(low)


class Exact(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood, kernel):
        super().__init__(x, y, likelihood)
        self.kernel = kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), self.kernel(x))


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, inducing_points, kernel):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(inducing_points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, inducing_points, distribution))
        self.kernel = kernel

    forward = Exact.forward


def train(objective, optimizer, kernel, steps):
    """Maximise the objective, and check the projection at every step."""
    for _ in range(steps):
        optimizer.zero_grad()
        (-objective()).backward()
        optimizer.step()
        assert_close((kernel.projection.T @ kernel.projection).cpu(), torch.eye(kernel.embedding_dim).double())


def train_exact(covariance, kernel, optimizer=torch.optim.Adam, steps=60):
    x, y = runs(40, 12)
    model = Exact(x, y, gpytorch.likelihoods.GaussianLikelihood(), covariance).double()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    train(lambda: mll(model(x), y), optimizer(model.parameters(), lr=0.15), kernel, steps)
    return model


def held_out_error(model):
    x, y = runs(0, 100, noise=0.0)
    return float((model.eval()(x).mean.detach() - y).square().mean().sqrt() / y.std())


def alignment(kernel):
    return float((DIRECTION @ kernel.projection.detach()).norm())


@pytest.mark.parametrize("optimizer", [torch.optim.Adam, geoopt.optim.RiemannianAdam])
def test_exact_gp_finds_the_direction_and_a_negative_rho(optimizer):
    kernel = Kernel(4, 1, 2)
    model = train_exact(kernel, kernel, optimizer, steps=80)
    assert alignment(kernel) > 0.99
    assert kernel.rho.item() == pytest.approx(RHO, abs=0.2)
    assert held_out_error(model) < 0.15


def test_geoopt_keeps_the_raw_parameter_on_the_manifold():
    kernel = Kernel(4, 2, 2, rho=RHO, base_kernels=[MaternKernel(ard_num_dims=2), RBFKernel()])
    train_exact(kernel, kernel, geoopt.optim.RiemannianAdam, steps=40)
    assert_close(kernel.raw_projection.data, kernel.projection, rtol=0, atol=1e-5)
    assert alignment(kernel) > 0.98
    assert kernel.rho.item() == RHO


@pytest.mark.parametrize(
    "combine",
    [
        pytest.param(lambda kernel: kernel + LinearKernel(active_dims=INPUTS), id="sum"),
        pytest.param(lambda kernel: kernel * RBFKernel(active_dims=[0]).initialize(lengthscale=5.0), id="product"),
        pytest.param(ScaleKernel, id="scaled"),
    ],
)
def test_trains_among_other_kernels(combine):
    kernel = Kernel(4, 1, 2, rho=RHO)
    assert held_out_error(train_exact(combine(kernel), kernel, steps=40)) < 0.2
    assert alignment(kernel) > 0.99


def test_one_level_with_every_option():
    x, y = runs(40, 0)
    prior = gpytorch.priors.NormalPrior(1.0, 1.0)  # on a rho that has no entries
    kernel = Kernel(4, 1, 1, relevance=True, residual=True, constant=True, rho="linear", rho_prior=prior)
    model = Exact(x, y, MultiFidelityGaussianLikelihood(1), kernel).double()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    train(lambda: mll(model(x), y, x), torch.optim.Adam(model.parameters(), lr=0.15), kernel, 40)
    assert kernel.relevance[:2].min() > kernel.relevance[2:].max()


def test_a_firm_prior_holds_the_projection_against_the_data():
    guess = torch.eye(4)[:, 3:]
    kernel = Kernel(4, 1, 2, projection_prior=MatrixLangevinPrior.around(guess, 1e4))
    train_exact(kernel, kernel, geoopt.optim.RiemannianAdam, steps=40)
    assert kernel.projection[3, 0] > 0.98


@pytest.mark.parametrize("optimizer", [torch.optim.Adam, geoopt.optim.RiemannianAdam])
def test_variational_gp_moves_its_inducing_points_but_not_their_levels(optimizer):
    x, y = runs(60, 20)
    kernel, likelihood = Kernel(4, 1, 2, rho=RHO), MultiFidelityGaussianLikelihood(2)
    model = Variational(x[::5], kernel)
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, num_data=len(y)).double()
    train(lambda: elbo(model(x), y, inputs=x), optimizer(elbo.parameters(), lr=0.1), kernel, 200)
    moved = model.variational_strategy.inducing_points != x[::5]
    assert moved[:, :-1].all()
    assert not moved[:, -1].any()
    assert alignment(kernel) > 0.99
    assert held_out_error(model) < 0.25


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("optimizer", [torch.optim.Adam, geoopt.optim.RiemannianAdam])
def test_trains_on_cuda(optimizer):
    kernel, (x, y) = Kernel(4, 1, 2, rho=RHO), (part.cuda() for part in runs(40, 12))
    model = Exact(x, y, MultiFidelityGaussianLikelihood(2), kernel).to(x)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    train(lambda: mll(model(x), y, x), optimizer(model.parameters(), lr=0.15), kernel, 80)
    assert alignment(kernel.cpu()) > 0.99
