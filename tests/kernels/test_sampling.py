"""`sample_posterior`, on models as users write them."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import LinearKernel, RBFKernel, ScaleKernel
from gpytorch.priors import LogNormalPrior, NormalPrior

from mfgp_embed import AutoregressiveMultiFidelityKernel, MultiFidelityGaussianLikelihood, sample_posterior
from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.gp.langevin_prior import MatrixLangevinPrior
from tests.surrogate.cases import DIRECTION, LINEAR, angle, error, fit, points, table, truth

BRIEF = {"chains": 2, "warmup": 1, "draws": 2}


class Exact(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, mean=None, likelihood=None):
        super().__init__(x, y, likelihood or MultiFidelityGaussianLikelihood(2))
        self.mean_module, self.covar_module = mean or gpytorch.means.ZeroMean(), kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def at_level(x, levels=1):
    return torch.tensor(np.column_stack([x, np.broadcast_to(levels, len(x))]))


def own_model(kernel=None, **parts):
    x, y, levels = table((16, 8))
    y = torch.tensor(y - 5 * levels)
    return Exact(at_level(x, levels), y, kernel or AutoregressiveMultiFidelityKernel(3, 1, 2), **parts).double()


def mixture(batch, x):
    with torch.no_grad():
        found = batch(x)
    return found.mean.mean(0).numpy(), (found.variance.mean(0) + found.mean.var(0)).sqrt().numpy()


@pytest.mark.slow
def test_it_agrees_with_the_estimator_on_the_papers_model():
    """With the estimator's priors and scaling, the two have one posterior."""
    x, y, levels = table((24, 10), noise=0.15)
    fitted = fit(x, y, levels, relevance=False, residual=False, chains=4, warmup=36, draws=40, **LINEAR)
    output = fitted.fit_.output(0)
    kernel = AutoregressiveMultiFidelityKernel(
        3,
        1,
        2,
        constant=True,
        lengthscale_prior=LogNormalPrior(0.9, 0.7),
        outputscale_prior=LogNormalPrior(torch.tensor([0.0, -2.0]), 3.0),
        rho_prior=NormalPrior(1.0, 1.0),
    )
    kernel.constant, kernel.raw_constant.requires_grad = 1.0, False
    noise = MultiFidelityGaussianLikelihood(2, noise_prior=LogNormalPrior(-6.0, 4.0), noise_constraint=Positive())

    def scaled(x, levels=1):
        return at_level(output.input_scaling(torch.tensor(x)).numpy(), levels)

    targets = output.scaling(torch.tensor(y), torch.tensor(levels))
    batch = sample_posterior(Exact(scaled(x, levels), targets, kernel, likelihood=noise).double(), draws=40)
    (mean, sd), (usual, usual_sd) = mixture(batch, scaled(points())), fitted.predict(points(), True)
    centre, scale = (float(each[-1]) for each in output.scaling)
    # Each has some tens of effective draws, so its mean errs by about a fifth of the sd.
    assert np.median(np.abs(centre + scale * mean - usual) / usual_sd) < 0.6
    assert np.median(scale * sd / usual_sd) == pytest.approx(1, abs=0.4)


@pytest.mark.slow
def test_it_finds_the_directions_among_85_inputs():
    random, levels = np.random.default_rng(0), np.repeat([0, 1], [130, 30])
    x, new = random.normal(size=(160, 85)), random.normal(size=(300, 85))
    direction = np.r_[[0.6, -0.5, 0.4, 0.4, -0.3], np.zeros(80)]

    def response(x, levels=1):
        return (np.sin(x @ direction) + x @ direction / 2) * (1 + levels / 3)

    y = torch.tensor(response(x, levels) + 0.1 * random.normal(size=160))
    kernel = AutoregressiveMultiFidelityKernel(85, 2, 2, relevance=True)
    batch = sample_posterior(Exact(at_level(x, levels), y, kernel).double(), chains=2, warmup=24, draws=8)
    mean, sd = mixture(batch, at_level(new))
    assert error(mean, response(new)) < 0.25
    assert np.mean(np.abs(mean - response(new)) < 2 * sd) > 0.85


@pytest.mark.slow
def test_priors_and_constraints_hold():
    """The runs say nothing of a kernel on a constant column, so its lengthscale must follow its prior."""
    ours = AutoregressiveMultiFidelityKernel(3, 1, 2, rho_constraint=Interval(0.5, 1.5))
    model = own_model(ours * RBFKernel(active_dims=[3], lengthscale_prior=LogNormalPrior(9.0, 0.5)))
    batch = sample_posterior(model, chains=2, warmup=24, draws=60)
    drawn, idle = batch.covar_module.kernels
    assert ((drawn.rho > 0.5) & (drawn.rho < 1.5)).all()
    logs = idle.lengthscale.detach().log()
    assert (float(logs.mean()), float(logs.std())) == pytest.approx((9.0, 0.5), abs=0.25)  # 3 errors at 36 draws
    assert np.median([angle(each, DIRECTION) for each in drawn.projection.detach()]) < 5


KINDS = {
    "plain": lambda: own_model(),
    "sum, mean and one noise": lambda: own_model(
        AutoregressiveMultiFidelityKernel(3, 2, 2, relevance=True) + ScaleKernel(LinearKernel(active_dims=[0, 1])),
        mean=gpytorch.means.ConstantMean(),
        likelihood=gpytorch.likelihoods.GaussianLikelihood(),
    ),
    "base kernels and a linear mean": lambda: own_model(
        AutoregressiveMultiFidelityKernel(
            3, 1, 2, base_kernels=[RBFKernel(), gpytorch.kernels.MaternKernel()], rho=2.0
        ),
        mean=gpytorch.means.LinearMean(4),
    ),
    "prior on W": lambda: own_model(
        AutoregressiveMultiFidelityKernel(3, 1, 2, projection_prior=MatrixLangevinPrior(torch.ones(3, 1)))
    ),
    "two of ours": lambda: own_model(
        AutoregressiveMultiFidelityKernel(3, 1, 2) + AutoregressiveMultiFidelityKernel(2, 1, 2, active_dims=[0, 1, 3])
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_draw_predicts_as_the_model_with_its_parameters(kind):
    model, new = KINDS[kind](), at_level(points(5))
    before, random_state = {name: each.clone() for name, each in model.state_dict().items()}, torch.get_rng_state()
    batch = sample_posterior(model, **BRIEF)
    torch.testing.assert_close(dict(model.state_dict()), before)
    assert (model.training, batch.training, torch.get_rng_state().equal(random_state)) == (True, False, True)
    found = batch.likelihood(batch(new), new)
    assert found.mean.shape == (4, 5)
    for parameter, draws in zip(model.parameters(), batch.parameters(), strict=True):
        parameter.data = draws.data[3]
    expected = model.eval().likelihood(model(new), new)
    torch.testing.assert_close((found.mean[3], found.variance[3]), (expected.mean, expected.variance))


def test_the_seed_decides_and_the_precision_is_the_models():
    model = own_model().float()
    first, again, other = (sample_posterior(model, seed, **BRIEF).covar_module.projection for seed in (1, 1, 2))
    assert (first.dtype, first.equal(again), first.equal(other)) == (torch.float32, True, False)


def test_a_frozen_projection_stays():
    model = own_model()
    model.covar_module.projection = torch.tensor(DIRECTION)[:, None]
    model.covar_module.raw_projection.requires_grad_(False)
    batch = sample_posterior(model, **BRIEF)
    torch.testing.assert_close(batch.covar_module.projection, model.covar_module.projection.expand(4, 3, 1))
    assert error(mixture(batch, at_level(points()))[0], truth(points()) - 5) < 0.2


def test_what_cannot_be_sampled_is_refused():
    spoilt = own_model()
    spoilt.train_targets[0] = torch.nan
    for model, options, message in [
        (own_model(RBFKernel()), {}, "holds an AutoregressiveMultiFidelityKernel"),
        (RBFKernel(), {}, "ExactGP that has training data"),
        (own_model(AutoregressiveMultiFidelityKernel(3, 1, 2, batch_shape=[2])), {}, "without a batch shape"),
        (own_model(mean=torch.nn.Linear(4, 1)), {}, "mean_module.weight is in no GPyTorch module"),
        (spoilt, {}, "not finite"),
        (own_model(), {"draws": 0}, "Bad value 0 for 'draws'"),
    ]:
        with pytest.raises((SettingsError, DataError), match=message):
            sample_posterior(model, **options)
