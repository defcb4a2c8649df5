"""The hand-written likelihood and gradient, held equal to the public kernel's autograd and to the textbook."""

import itertools
import math
from dataclasses import dataclass, replace

import gpytorch
import pytest
import torch
from gpytorch.constraints import Positive
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from mfgp_embed import AutoregressiveMultiFidelityKernel
from mfgp_embed.gp import likelihood as likelihood_module
from mfgp_embed.gp import linear_algebra
from mfgp_embed.gp.likelihood import Likelihood
from mfgp_embed.model import RBF, Parameter, Term
from mfgp_embed.model.noise import NOISE_FLOOR
from mfgp_embed.model.terms.constant import Constant
from mfgp_embed.stiefel import orthonormalize
from mfgp_embed.stiefel.geometry import qr_gradient
from tests.model.cases import COLUMNS, DEFAULT, EVERYTHING, make_case

CHOICES = {
    "relevance": (False, True),
    "residual": (False, True),
    "constant": (False, True),
    "linear_rho": (False, True),
    "fixed_rho": (None, (-0.7, 1.3)),
}
SWITCHES = [dict(zip(CHOICES, values, strict=True)) for values in itertools.product(*CHOICES.values())]
BARE = SWITCHES[0]
SHAPES = {
    "one level": {"counts": (6,)},
    "two levels": {"counts": (4, 3)},
    "four levels": {"counts": (2, 2, 2, 1)},
    "one run": {"counts": (1,)},
    "empty middle level": {"counts": (3, 0, 2)},
    "empty top level": {"counts": (3, 2, 0)},
    "empty bottom level": {"counts": (0, 3, 2)},
    "one direction": {"dim": 1},
    "all directions": {"dim": 4},
    "one input": {"input_dim": 1, "dim": 1},
    "more inputs than runs": {"input_dim": 12},
    "no embedding": {"dim": 4, "embedding": False},
}
PROBLEMS = [
    *(pytest.param(each, id="+".join(name for name in each if each[name]) or "bare") for each in SWITCHES),
    *(pytest.param(shape | {"linear_rho": True, "nugget": True}, id=name) for name, shape in SHAPES.items()),
    pytest.param(BARE | {"nugget": True}, id="nugget alone"),
    *(pytest.param(shape | BARE, id=f"{name}, bare") for name, shape in SHAPES.items()),
]
PARTS = {
    "main effects": {"main_effects": True},
    "level relevance": {"level_relevance": True},
    "upper relevance": {"upper_relevance": True},
    "smooth residual and bowl": {"smooth": True},
    "skips": {"skips": True, "counts": (2, 2, 2, 2)},
    "main effects by level": {"main_effects": True, "level_relevance": True},
    "nonlinear link": {"link": True},
    "nonlinear link by level": {"link": True, "level_relevance": True},
    "outliers": {"outliers": True},
    "logarithms": {"input_power": "positive", "output_power": "positive", "fixed_power": 0.0},
    **{f"inputs: {kind}": {"input_power": kind} for kind in COLUMNS},
    **{f"output: {kind}": {"output_power": kind} for kind in COLUMNS},
    "default": DEFAULT,
    "everything": EVERYTHING,
    "everything, linear rho": EVERYTHING | {"linear_rho": True},
    **{f"everything, {name}": EVERYTHING | shape for name, shape in SHAPES.items() if name != "one run"},
}
ALL_PROBLEMS = [*PROBLEMS, *(pytest.param(each, id=name) for name, each in PARTS.items())]
BATCHED = {
    "bare": BARE,
    "fixed linear rho": SWITCHES[-1],
    "everything": EVERYTHING,
    "two levels": EVERYTHING | {"counts": (4, 3)},
    "one level": DEFAULT | {"counts": (6,)},
    "empty middle level": EVERYTHING | {"counts": (3, 0, 2)},
    "base kernels": {"base_kernels": ("matern32", "rq", "rbf")},
}
TIGHT = {"rtol": 1e-8, "atol": 1e-9}
OFFSET = {"rtol": 1e-6, "atol": 1e-6}


def log_density(matrix, y):
    return MultivariateNormal(torch.zeros_like(y), matrix).log_prob(y)


@pytest.fixture(params=["_solve_by_lapack", "_solve_by_torch"])
def solver(request, monkeypatch):
    """Each way of solving in turn. The second is the one that a GPU takes."""
    monkeypatch.setattr(likelihood_module, "solve", getattr(linear_algebra, request.param))


def evaluate(case):
    return Likelihood(case.model, case.runs)(case.vector, case.projection)


def by_autograd(case):
    """The textbook's log likelihood with both gradients."""
    inputs = case.vector.clone().requires_grad_(), case.projection.clone().requires_grad_()
    value = replace(case, vector=inputs[0], projection=inputs[1]).textbook_log_likelihood()
    return value.detach(), *torch.autograd.grad(value, inputs)


def public_covariance(case, vector, raw_projection):
    """The runs' covariance from the GPyTorch kernel, with its raw parameters as functions of the arguments."""
    model, parts = case.model, case.model.layout.unpack(vector)
    logs = {"lengthscale": parts["lengthscale"], "outputscale": 2 * parts["amplitude"]}
    if "relevance" in parts:
        logs["relevance"] = parts["relevance"]
    if "residual_amplitude" in parts:
        logs["linear_scale"] = 2 * parts["linear_amplitude"]
        logs["residual_scale"] = 2 * parts["residual_amplitude"]
        logs["residual_lengthscale"] = parts["residual_lengthscale"]
    if model.has(Constant):
        logs["constant"] = vector.new_zeros(model.num_levels)
    if "nugget" in parts:
        logs["nugget"] = 2 * parts["nugget"]
    kernel = AutoregressiveMultiFidelityKernel(
        model.input_dim,
        model.dim,
        model.num_levels,
        rho="linear" if model.link.sloped else "learn",
        relevance="relevance" in logs,
        residual="residual_scale" in logs,
        constant="constant" in logs,
        nugget="nugget" in logs,
        **{f"{name}_constraint": Positive(torch.exp, torch.log) for name in logs},
    ).double()
    raws = logs | {"projection": raw_projection, "rho": model.link.rho(model.layout.values(vector))}
    if model.link.sloped:
        raws["rho_slope"] = parts["rho_slope"]
    raws = {f"raw_{name}": value for name, value in raws.items()}
    assert raws.keys() == dict(kernel.named_parameters()).keys()
    x = torch.cat([case.runs.x, case.runs.levels[:, None]], 1)
    with gpytorch.settings.lazily_evaluate_kernels(False):
        signal = torch.func.functional_call(kernel, raws, (x,)).to_dense()
    return signal + (torch.exp(2 * parts["noise"]) + NOISE_FLOOR)[case.runs.levels].diag()


@pytest.mark.parametrize("problem", PROBLEMS)
def test_equals_autograd_through_the_public_kernel(problem):
    case = make_case(**problem)
    inputs = case.vector.clone().requires_grad_(), case.projection.clone().requires_grad_()
    value = log_density(public_covariance(case, *inputs), case.runs.y)
    fast = evaluate(case)
    # The kernel orthonormalises its parameter, so it sees only the gradient's part along the manifold.
    along = qr_gradient(case.projection, torch.eye(case.model.dim).double(), fast.projection_gradient)
    assert_close((fast.value, fast.vector_gradient, along), (value, *torch.autograd.grad(value, inputs)), **TIGHT)


@pytest.mark.parametrize("problem", ALL_PROBLEMS)
def test_equals_the_textbook_by_either_solver_and_at_fixed_hyperparameters(problem, monkeypatch):
    case = make_case(seed=1, **problem)
    likelihood, expected = Likelihood(case.model, case.runs), by_autograd(case)
    # At an offset of 1e9, one rounding of a positive value moves it by 1e-7 of the column's spread.
    given, close = likelihood.given(case.vector), OFFSET if "huge offset" in problem.values() else TIGHT
    assert_close(given.covariance(case.projection), case.textbook_of_runs(), **close)
    assert_close(given.value(case.projection), expected[0], **close)
    for solve in (linear_algebra._solve_by_lapack, linear_algebra._solve_by_torch):
        monkeypatch.setattr(likelihood_module, "solve", solve)
        assert_close(tuple(likelihood(case.vector, case.projection)), expected, **close)
        assert_close(given(case.projection), expected[::2], **close)


@pytest.mark.parametrize("kind", ["positive", "zeros", "20 decades"])
def test_a_learned_power_of_exactly_zero_has_its_gradient(kind):
    case = make_case(input_power=kind, output_power=kind)
    for name, part in case.model.layout.unpack(case.vector).items():
        part *= "power" not in name
    assert not case.model.output.powers(case.values).any()
    found, expected = evaluate(case), by_autograd(case)
    assert_close(found[::2], expected[::2], **TIGHT)
    # The quotient by an exponent of 1e-9 leaves the gradient in the power seven of its sixteen digits.
    assert (found[1] - expected[1]).norm() < 1e-6 * expected[1].norm()


@pytest.mark.parametrize("switches", [{}, EVERYTHING], ids=["released terms", "everything"])
def test_equals_autograd_at_the_size_of_the_wing(switches):
    case = make_case(counts=(160, 75), input_dim=12 if switches else 85, dim=3, **switches)
    assert_close(tuple(evaluate(case)), by_autograd(case), rtol=1e-7, atol=1e-8)


def test_some_of_the_runs_keep_their_own_switches_and_guide():
    case = make_case(**EVERYTHING)
    case.model.layout.unpack(case.vector)["outlier"].copy_(torch.arange(8) == 5)
    case = replace(case, runs=case.runs[torch.tensor([0, 2, 3, 5, 6, 7])][torch.tensor([0, 2, 3, 5])])
    assert case.runs.numbers.tolist() == [0, 3, 5, 7]
    assert_close(tuple(evaluate(case)), by_autograd(case), **TIGHT)


@dataclass(frozen=True)
class Bump(Term):
    """A user's term, on the levels from `first` up."""

    first: int

    profile = RBF()

    def levels(self, count):
        return range(self.first, count)

    def parameters(self, sizes):
        return [Parameter("bump", {})]

    def features(self, values, inputs):
        return inputs.transformed * values["bump"][..., None, None, None]

    def amplitude(self, values, inputs):
        return values["bump"][..., None, None]


@dataclass(frozen=True)
class BumpByAutograd(Bump):
    profile = None

    def correlation(self, values, sizes, level):
        return RBF()


@pytest.mark.parametrize("first", [0, 1])
def test_a_term_without_a_profile_equals_the_same_term_with_one(first):
    case = make_case()
    models = [replace(case.model, terms=(*case.model.terms, kind(first))) for kind in (Bump, BumpByAutograd)]
    assert_close(*(evaluate(replace(case, model=model).batch(2)) for model in models), **TIGHT)


@pytest.mark.usefixtures("solver")
@pytest.mark.parametrize("problem", BATCHED.values(), ids=BATCHED)
@pytest.mark.parametrize("own_values", [False, True], ids=["same runs", "runs of their own"])
def test_a_batch_equals_its_chains_one_by_one(problem, own_values):
    case = make_case(**problem).batch(3)
    y = case.runs.y * (1 + own_values * torch.arange(3)[:, None] / 4)
    together = Likelihood(case.model, replace(case.runs, y=y if own_values else y[0]))

    def answers(likelihood, vector, projection):
        given = likelihood.given(vector)
        return *likelihood(vector, projection), *given(projection), given.value(projection)

    found = answers(together, case.vector, case.projection)
    for k in range(3):
        alone = Likelihood(case.model, replace(case.runs, y=y[k]))
        assert_close([each[k] for each in found], answers(alone, case.vector[k], case.projection[k]), **TIGHT)


@pytest.mark.parametrize("problem", BATCHED.values(), ids=BATCHED)
def test_earlier_calls_leave_no_trace_and_their_results_stay(problem):
    case = make_case(**problem).batch(2)
    likelihood, order = Likelihood(case.model, case.runs), [(0, 0), (0, 1), (1, 1), (1, 0), (0, 0)]
    givens = [likelihood.given(vector) for vector in case.vector]
    results = [(likelihood(case.vector[i], case.projection[j]), givens[i](case.projection[j])) for i, j in order]
    for (i, j), (whole, conditional) in zip(order, results, strict=True):
        fresh = evaluate(replace(case, vector=case.vector[i], projection=case.projection[j]))
        assert_close((whole, conditional), (fresh, fresh[::2]), **TIGHT)


def test_arguments_that_change_in_place_are_noticed():
    case = make_case()
    likelihood = Likelihood(case.model, case.runs)
    likelihood(case.vector, case.projection)
    case.vector += 0.1
    case.projection.copy_(orthonormalize(case.projection + 0.1))
    assert_close(tuple(likelihood(case.vector, case.projection)), by_autograd(case), **TIGHT)


FAULTS = [("amplitude", 1e3), ("lengthscale", -1e3), ("lengthscale", math.nan), ("output_power_mean", 1e4)]


@pytest.mark.usefixtures("solver")
@pytest.mark.parametrize(("name", "bad"), FAULTS)
def test_a_failed_factorisation_is_zero_density_and_does_no_lasting_harm(name, bad):
    case = make_case(**EVERYTHING)
    likelihood, vector = Likelihood(case.model, case.runs), case.vector.clone()
    case.model.layout.unpack(vector)[name].fill_(bad)
    failed = likelihood(vector, case.projection)
    assert failed.value == -math.inf
    assert not failed.vector_gradient.any()
    assert not failed.projection_gradient.any()
    assert_close(likelihood(case.vector, case.projection), evaluate(case), **TIGHT)


@pytest.mark.usefixtures("solver")
@pytest.mark.parametrize(("name", "bad"), FAULTS)
def test_a_failed_factorisation_rejects_only_its_own_chain(name, bad):
    case = make_case(**EVERYTHING).batch(3)
    expected = evaluate(case)
    expected.value[1], expected.vector_gradient[1], expected.projection_gradient[1] = -math.inf, 0, 0
    case.model.layout.unpack(case.vector)[name][1] = bad
    given = Likelihood(case.model, case.runs).given(case.vector)
    assert_close(evaluate(case), expected, **TIGHT)
    assert_close(given(case.projection), expected[::2], **TIGHT)
    assert_close(given.value(case.projection), expected.value, **TIGHT)


@pytest.mark.usefixtures("solver")
@pytest.mark.parametrize("problem", BATCHED.values(), ids=BATCHED)
def test_stays_on_its_device_when_the_default_is_another(problem):
    case = make_case(**problem)
    with torch.device("meta"):
        result = evaluate(case)
    assert_close(result, evaluate(case))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_equals_cpu():
    on_cuda = evaluate(make_case(linear_rho=True, device="cuda"))
    assert_close(tuple(on_cuda), tuple(part.cuda() for part in evaluate(make_case(linear_rho=True))), **TIGHT)
