"""The likelihood with noise per level, against dense formulas."""

import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from torch.distributions import Normal
from torch.testing import assert_close

from mfgp_embed import AutoregressiveMultiFidelityKernel, MultiFidelityGaussianLikelihood
from mfgp_embed.errors import DataError, SettingsError

NOISE = torch.tensor([0.5, 0.1, 0.02], dtype=torch.float64)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, MultiFidelityGaussianLikelihood(3))
        self.kernel = AutoregressiveMultiFidelityKernel(2, 1, 3)
        self.to(x).likelihood.noise = NOISE

    def forward(self, x):
        return MultivariateNormal(x.new_zeros(x.shape[:-1]), self.kernel(x))


def runs(n):
    x = torch.cat([torch.randn(n, 2), torch.arange(n)[:, None] % 3], 1).double()
    return x, torch.randn(n, dtype=torch.float64)


def noise_at(x):
    return NOISE[x[..., -1].long()]


def white(n):
    return MultivariateNormal(torch.zeros(n).double(), torch.eye(n).double())


def dense_posterior(kernel, x, y, new):
    cross = kernel(new, x).to_dense()
    gain = cross @ torch.linalg.inv(kernel(x).to_dense() + noise_at(x).diag())
    return y @ gain.T, kernel(new).to_dense() - gain @ cross.T


def test_marginal_likelihood():
    x, y = runs(9)
    model = Model(x, y)
    dense = torch.distributions.MultivariateNormal(0 * y, model.kernel(x).to_dense() + noise_at(x).diag())
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    assert_close(mll(model(x), y, x) * len(y), dense.log_prob(y))


@pytest.mark.parametrize("fast", [False, True])
def test_prediction_with_and_without_noise(fast):
    (x, y), (new, _) = runs(9), runs(4)
    model = Model(x, y).eval()
    mean, covariance = dense_posterior(model.kernel, x, y, new)
    with gpytorch.settings.fast_pred_var(fast):
        latent = model(new)
    assert_close((latent.mean, latent.covariance_matrix), (mean, covariance))
    assert_close(model.likelihood(latent, new).covariance_matrix, covariance + noise_at(new).diag())


@pytest.mark.parametrize("fantasies", [(), (2,)])
def test_fantasies_equal_conditioning_on_all_runs(fantasies):
    (x, y), (more, _), (new, _) = runs(9), runs(3), runs(4)
    targets = torch.randn(*fantasies, 3, dtype=torch.float64)
    model = Model(x, y).eval()
    model(new)
    latent = model.get_fantasy_model(more, targets)(new)
    all_y = torch.cat([y.expand(*fantasies, -1), targets], -1)
    mean, covariance = dense_posterior(model.kernel, torch.cat([x, more]), all_y, new)
    assert_close((latent.mean, latent.covariance_matrix), (mean, covariance.expand(*fantasies, 4, 4)))


def test_training_recovers_each_levels_noise():
    x, y = runs(900)
    y = y * noise_at(x).sqrt()
    likelihood = MultiFidelityGaussianLikelihood(3).double()
    optimizer = torch.optim.LBFGS(likelihood.parameters(), max_iter=50, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        value = -likelihood(0 * y, x).log_prob(y).mean()
        value.backward()
        return value

    optimizer.step(loss)
    assert_close(likelihood.noise, y.view(-1, 3).square().mean(0), rtol=1e-3, atol=0)


def test_terms_of_the_variational_objectives():
    x, y = runs(6)
    likelihood, noise = Model(x, y).likelihood, noise_at(x)
    expected = Normal(0, noise.sqrt()).log_prob(y) - 1 / (2 * noise)
    assert_close(likelihood.expected_log_prob(y, white(6), inputs=x), expected)
    assert_close(likelihood.log_marginal(y, white(6), inputs=x), Normal(0, (1 + noise).sqrt()).log_prob(y))


def test_batches_of_noise_and_of_inputs_broadcast():
    likelihood = MultiFidelityGaussianLikelihood(3, batch_shape=torch.Size([2, 1])).double()
    likelihood.noise = torch.stack([NOISE, 2 * NOISE])[:, None]
    x = runs(12)[0].view(3, 4, 3)
    assert_close(likelihood(white(4), x).variance, 1 + torch.stack([noise_at(x), 2 * noise_at(x)]))


def test_level_column_and_known_noise():
    likelihood, (x, _) = MultiFidelityGaussianLikelihood(3, level_column=0).double(), runs(3)
    likelihood.noise = NOISE.tolist()
    assert_close(likelihood(white(3), x.flip(-1)).variance, 1 + NOISE)
    assert_close(likelihood(white(3), noise=3 * NOISE).variance, 1 + 3 * NOISE)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda module: pickle.loads(pickle.dumps(module))])
def test_copies_keep_the_prior_and_constraint(duplicate):
    prior, constraint = gpytorch.priors.NormalPrior(2.0, 1e-3), gpytorch.constraints.GreaterThan(1.0)
    likelihood = MultiFidelityGaussianLikelihood(2, noise_prior=prior, noise_constraint=constraint)
    other = duplicate(likelihood)
    other.noise_covar.sample_from_prior("noise_prior")
    assert (other.noise - 2).abs().max() < 0.01
    assert not likelihood.raw_noise.any()
    with pytest.raises(RuntimeError, match="out of bounds"):
        other.noise = 0.5


def test_stays_on_its_device_when_the_default_is_another():
    (x, y), latent = runs(3), white(3)
    with torch.device("meta"):
        with torch.device("cpu"):
            likelihood = Model(x, y).likelihood
        likelihood.noise = [1.0, 2.0, 3.0]
        variance = likelihood(latent, x).variance
    assert variance.tolist() == pytest.approx([2, 3, 4])


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_equals_cpu():
    (x, y), (new, _) = runs(9), runs(4)
    model = Model(x, y).eval()
    on_cuda = copy.deepcopy(model).cuda()
    variance = on_cuda.likelihood(on_cuda(new.cuda()), new.cuda()).variance
    assert_close(variance, model.likelihood(model(new), new).variance.cuda())


def test_errors():
    likelihood, (x, _) = MultiFidelityGaussianLikelihood(2), runs(3)
    with pytest.raises(DataError, match="pass the inputs too"):
        likelihood(white(3))
    with pytest.raises(DataError, match=r"shape \(\.\.\., 4, columns\), but got \(3, 3\)"):
        likelihood(white(4), x)
    with pytest.raises(DataError, match="Unknown level 2 in row 2"):
        likelihood(white(3), x)
    with pytest.raises(SettingsError, match="num_levels must be at least 1"):
        MultiFidelityGaussianLikelihood(0)
