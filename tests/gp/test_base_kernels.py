"""Named kernels and users' own, as functions of unconstrained coordinates."""

import copy
import math
import pickle
from dataclasses import replace

import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval, LessThan
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.priors import GammaPrior, LogNormalPrior, NormalPrior, UniformPrior
from torch.testing import assert_close

from mfgp_embed.errors import SettingsError
from mfgp_embed.gp.base_kernels import NAMED, BaseKernels, KernelEmbedding
from mfgp_embed.gp.likelihood import Likelihood
from mfgp_embed.gp.predictive import Predictive
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.model.terms.embedding import Embedding
from tests.model.cases import make_case

USUAL = Embedding().lengthscale_prior(2)
CPU = torch.device("cpu")
Z = torch.randn(5, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
FORMULAS = {
    "rbf": lambda r: torch.exp(-(r**2) / 2),
    "matern32": lambda r: (1 + math.sqrt(3) * r) * torch.exp(-math.sqrt(3) * r),
    "matern52": lambda r: (1 + math.sqrt(5) * r + 5 * r**2 / 3) * torch.exp(-math.sqrt(5) * r),
    "rq": lambda r: (1 + r**2 / (2 * 3)) ** -3,
}


def doubles(*values):
    return torch.tensor(values, dtype=torch.float64)


def lengthscale_at(base, coordinate):
    """Read back from a one-dimensional RBF kernel's value at a distance of 1."""
    return (-2 * base.bind(doubles(coordinate))[0](doubles([0.0]), doubles([1.0]), False).log()).rsqrt().item()


def users_kernel():
    """Parts on different columns, with priors, a bounded parameter and a fixed one."""
    periodic = PeriodicKernel(active_dims=[1], period_length_constraint=Interval(1.0, 5.0))
    periodic.raw_lengthscale.requires_grad_(False)
    matern = MaternKernel(ard_num_dims=1, active_dims=[0], lengthscale_prior=GammaPrior(3.0, 2.0))
    return ScaleKernel(matern, outputscale_prior=LogNormalPrior(0.0, 1.0)) + periodic * LinearKernel()


@pytest.mark.parametrize("name", NAMED)
def test_named_kernels_equal_their_formulas(name):
    lengthscale = doubles(0.5, 30.0)
    coordinates = torch.cat([lengthscale, doubles(3.0)] if name == "rq" else [lengthscale]).log()
    (kernel,) = BaseKernels([name], 2, CPU).bind(coordinates)
    assert_close(kernel(Z, Z[:3], False), FORMULAS[name](torch.cdist(Z / lengthscale, Z[:3] / lengthscale)))
    assert_close(kernel(Z, Z.flip(0), True), FORMULAS[name](((Z - Z.flip(0)) / lengthscale).norm(dim=1)))


@pytest.mark.parametrize(
    "switches", [{}, {"ordered": True}, {"linear_rho": True}, {"relevance": False, "residual": False}], ids=str
)
def test_rbf_by_name_equals_the_fast_path(switches):
    case = make_case(**switches)
    named = case.model.with_embedding(KernelEmbedding(case.model.embedding.ordered, False, ("rbf",) * 3))
    point = case.vector, case.projection
    assert_close(replace(case, model=named).problem.normal_prior(), case.problem.normal_prior())
    assert_close(Likelihood(named, case.runs)(*point), Likelihood(case.model, case.runs)(*point))
    by_name, default = (Predictive(model, case.runs, *point) for model in (named, case.model))
    x = (case.runs.x + 0.3).requires_grad_()
    assert_close(by_name.marginal(x, 2), default.marginal(x, 2))
    assert_close(*(torch.autograd.grad(process.mean(x, 2).sum(), x) for process in (by_name, default)))


@pytest.mark.parametrize("kernels", [("matern32", "matern52", "rq"), (users_kernel(), "rbf", users_kernel())])
def test_likelihood_gradient_equals_finite_differences(kernels):
    case = make_case(base_kernels=kernels)
    likelihood, point, step = Likelihood(case.model, case.runs), (case.vector, case.projection), 1e-5
    _, *gradients = likelihood(*point)
    for which, gradient in enumerate(gradients):
        direction = torch.randn(gradient.shape, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
        ahead, behind = list(point), list(point)
        ahead[which], behind[which] = point[which] + step * direction, point[which] - step * direction
        slope = (likelihood(*ahead).value - likelihood(*behind).value) / (2 * step)
        assert_close((gradient * direction).sum(), slope, rtol=1e-5, atol=1e-7)


def test_a_users_kernel_takes_the_coordinates_values_and_is_left_alone():
    kernel = users_kernel()
    before, expected = copy.deepcopy(kernel.state_dict()), copy.deepcopy(kernel).double()
    scaled, (periodic, linear) = expected.kernels[0], expected.kernels[1].kernels
    scaled.outputscale, scaled.base_kernel.lengthscale, periodic.period_length, linear.variance = doubles(2, 3, 4, 5)
    coordinates = doubles(2, 3, (4 - 1) / (5 - 4), 5).log()
    assert_close(BaseKernels([kernel], 2, CPU).bind(coordinates)[0](Z, Z, False), expected(Z).to_dense())
    assert_close(kernel.state_dict(), before, rtol=0, atol=0)
    assert kernel.kernels[0].raw_outputscale.requires_grad


def test_default_priors_apply_only_where_the_kernel_has_none():
    rq = RQKernel().double().initialize(alpha=doubles(2.0))
    with torch.no_grad():
        means, sds = BaseKernels([rq, users_kernel()], 2, CPU).normal_prior(*USUAL)
    assert means[:2] == pytest.approx([USUAL[0][0], math.log(2.0)])
    assert sds == [USUAL[1][0], 1.0, math.inf, math.inf, 1.0, 1.0]


def test_one_module_for_two_levels_gives_each_its_own_parameters():
    low, high = BaseKernels([RBFKernel()] * 2, 2, CPU).bind(doubles(1.0, 2.0).log())
    assert_close(low(Z, Z, False), high(2 * Z, 2 * Z, False))


def test_a_kernel_with_nothing_to_infer():
    case = make_case(counts=(5,), base_kernels=(RBFKernel().requires_grad_(False),))
    assert case.model.layout.parameters["base_kernel"].shape == (0,)
    assert case.problem.normal_prior()[1].isfinite().all()
    assert Likelihood(case.model, case.runs)(case.vector, case.projection).projection_gradient.all()


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        (GreaterThan(0.5), 0.5 + 3),
        (GreaterThan(0.5, transform=None), 0.5 + 3),  # BoTorch's way: bounds that only its optimiser enforces
        (GreaterThan(0.5, transform=torch.exp, inv_transform=torch.log), 0.5 + 3),
        (Interval(1.0, 5.0), 1 + 4 * 3 / (1 + 3)),
        (LessThan(5.0), 5 - 3),
    ],
)
def test_coordinates_respect_the_bounds(constraint, expected):
    base = BaseKernels([RBFKernel(lengthscale_constraint=constraint)], 1, CPU)
    assert lengthscale_at(base, math.log(3)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("prior", "constraint", "bounds"),
    [
        (GammaPrior(3.0, 2.0), None, (0, math.inf)),
        (LogNormalPrior(0.0, 0.5), GreaterThan(0.5, transform=None), (0.5, math.inf)),
        (GammaPrior(3.0, 2.0), Interval(1.0, 2.0), (1, 2)),
        (NormalPrior(1.0, 1.0), LessThan(1.5), (-math.inf, 1.5)),
        (UniformPrior(2.0, 5.0), None, (2, 5)),
    ],
)
def test_density_of_the_coordinate_has_the_priors_mass_between_the_bounds(prior, constraint, bounds):
    base = BaseKernels([RBFKernel(lengthscale_prior=prior, lengthscale_constraint=constraint)], 1, CPU)
    grid, values = torch.linspace(-12, 12, 97).double(), torch.linspace(*doubles(*bounds).clamp(-9, 20), 20001).double()
    mass = torch.trapezoid(torch.stack([base.log_prior(point[None]) for point in grid]).exp(), grid)
    assert float(mass) == pytest.approx(float(torch.trapezoid(prior.log_prob(values).exp(), values)), rel=1e-3)
    assert base.log_prior(doubles(*base.normal_prior(*USUAL)[0])).isfinite()


def test_a_prior_under_any_name_on_any_module_counts():
    kernel, prior = ScaleKernel(RBFKernel()), GammaPrior(3.0, 2.0)
    kernel.register_prior("belief", prior, lambda module: module.base_kernel.lengthscale)
    base, coordinates = BaseKernels([kernel], 2, CPU), doubles(0.3, math.log(2)).requires_grad_()
    assert base.normal_prior(*USUAL)[1] == [1.0, math.inf]
    value = base.log_prior(coordinates)
    assert value.item() == pytest.approx(prior.log_prob(torch.tensor(2.0)).item() + math.log(2))
    assert_close(torch.autograd.grad(value, coordinates)[0], doubles(0, 3 - 2 * 2))


def test_underflow_out_of_a_priors_support_is_zero_density():
    base = BaseKernels([RBFKernel(lengthscale_prior=LogNormalPrior(0.0, 1.0, validate_args=True))], 1, CPU)
    assert base.log_prior(doubles(-1e3)) == -math.inf


def test_pickles_after_use_and_stays_on_its_device():
    case = make_case(base_kernels=("matern52", users_kernel(), "rq"))

    def run(model):
        problem = replace(case, model=model).problem
        own_prior = Posterior(problem).own_log_prior(case.vector)
        return *Likelihood(model, case.runs)(case.vector, case.projection), own_prior, *problem.normal_prior()

    expected = run(case.model)
    assert_close(run(pickle.loads(pickle.dumps(case.model))), expected)
    with torch.device("meta"):
        result = run(case.model.with_embedding(replace(case.model.embedding)))
    assert_close(result, expected)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        ("matern25", "Unknown base kernel 'matern25'. Did you mean 'matern"),
        (RBFKernel, "names or GPyTorch kernels, not"),
        (ScaleKernel(RBFKernel(ard_num_dims=3)), "fails on 2 projected inputs.*ard_num_dims"),
        (RBFKernel(ard_num_dims=3), "fails on 2 projected inputs.*ard_num_dims"),
        (RBFKernel(active_dims=[2]), "fails on 2 projected inputs.*active_dims"),
        (RBFKernel(batch_shape=torch.Size([2])), r"batch shape, but this one has \(2,\)"),
    ],
)
def test_bad_kernels(kernel, message):
    with pytest.raises(SettingsError, match=message):
        BaseKernels([kernel], 2, CPU)
