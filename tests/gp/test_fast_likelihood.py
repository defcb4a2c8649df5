"""The hand-written likelihood and gradient, held equal to the public kernel's autograd and to the textbook."""

import itertools
import math
from dataclasses import replace

import gpytorch
import pytest
import torch
from gpytorch.constraints import Positive
from mfgp_embed.gp.fast_likelihood import FastLikelihood
from mfgp_embed.gp.priors import CONSTANT_VARIANCE, NOISE_FLOOR
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from mfgp_embed import AutoregressiveMultiFidelityKernel
from mfgp_embed.gp.likelihood import AutogradLikelihood
from mfgp_embed.stiefel import orthonormalize
from mfgp_embed.stiefel.geometry import qr_gradient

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
TIGHT = {"rtol": 1e-8, "atol": 1e-9}


def log_density(matrix, y):
    return MultivariateNormal(torch.zeros_like(y), matrix).log_prob(y)


def evaluate(case, likelihood=FastLikelihood):
    return likelihood(case.model, case.runs)(case.vector, case.projection)


def public_covariance(case, vector, raw_projection):
    """The runs' covariance from the GPyTorch kernel, with its raw parameters as functions of the arguments."""
    model, parts = case.model, case.model.unpack(vector)
    logs = {"lengthscale": parts["log_lengthscale"], "outputscale": 2 * parts["log_amplitude"]}
    if model.relevance:
        logs["relevance"] = parts["log_relevance"]
    if model.residual:
        logs["linear_scale"] = 2 * parts["log_linear_amplitude"]
        logs["residual_scale"] = 2 * parts["log_residual_amplitude"]
        logs["residual_lengthscale"] = parts["log_residual_lengthscale"]
    if model.constant:
        logs["constant"] = vector.new_full((model.num_levels,), math.log(CONSTANT_VARIANCE))
    if model.nugget:
        logs["nugget"] = 2 * parts["log_nugget"]
    kernel = AutoregressiveMultiFidelityKernel(
        model.input_dim,
        model.dim,
        model.num_levels,
        rho="linear" if model.linear_rho else "learn",
        relevance=model.relevance,
        residual=model.residual,
        constant=model.constant,
        nugget=model.nugget,
        **{f"{name}_constraint": Positive(torch.exp, torch.log) for name in logs},
    ).double()
    raws = logs | {"projection": raw_projection, "rho": model.rho(vector)}
    if model.linear_rho:
        raws["rho_slope"] = parts["rho_slope"]
    raws = {f"raw_{name}": value for name, value in raws.items()}
    assert raws.keys() == dict(kernel.named_parameters()).keys()
    x = torch.cat([case.runs.x, case.runs.levels[:, None]], 1)
    with gpytorch.settings.lazily_evaluate_kernels(False):
        signal = torch.func.functional_call(kernel, raws, (x,)).to_dense()
    return signal + (torch.exp(2 * parts["log_noise"]) + NOISE_FLOOR)[case.runs.levels].diag()


@pytest.mark.parametrize("problem", PROBLEMS)
def test_equals_autograd_through_the_public_kernel(make_case, problem):
    case = make_case(**problem)
    inputs = case.vector.clone().requires_grad_(), case.projection.clone().requires_grad_()
    value = log_density(public_covariance(case, *inputs), case.runs.y)
    fast = evaluate(case)
    # The kernel orthonormalises its parameter, so it sees only the gradient's part along the manifold.
    along = qr_gradient(case.projection, torch.eye(case.model.dim).double(), fast.projection_gradient)
    assert_close((fast.value, fast.vector_gradient, along), (value, *torch.autograd.grad(value, inputs)), **TIGHT)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_equals_the_textbook(make_case, problem):
    case = make_case(seed=1, **problem)
    inputs = case.vector.clone().requires_grad_(), case.projection.clone().requires_grad_()
    matrix = replace(case, vector=inputs[0], projection=inputs[1]).textbook_of_runs()
    value = log_density(matrix, case.runs.y)
    expected = (value, *torch.autograd.grad(value, inputs))
    for kind in (FastLikelihood, AutogradLikelihood):
        likelihood = kind(case.model, case.runs)
        assert_close(likelihood.covariance(case.vector, case.projection), matrix, **TIGHT)
        assert_close(tuple(likelihood(case.vector, case.projection)), expected, **TIGHT)


def test_equals_autograd_at_the_size_of_the_wing(make_case):
    case = make_case(counts=(160, 75), input_dim=85, dim=3)
    assert_close(evaluate(case), evaluate(case, AutogradLikelihood), rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("problem", PROBLEMS[: len(SWITCHES)])
def test_earlier_calls_leave_no_trace_and_their_results_stay(make_case, problem):
    case, other = make_case(**problem), make_case(seed=1, **problem)
    likelihood, reference = FastLikelihood(case.model, case.runs), AutogradLikelihood(case.model, case.runs)
    calls = [
        (case.vector, case.projection, True),
        (case.vector, case.projection, False),
        (case.vector, other.projection, True),
        (case.vector, other.projection, False),
        (other.vector, other.projection, False),
        (other.vector, case.projection, True),
        (case.vector, case.projection, False),
    ]
    for call, result in zip(calls, [likelihood(*call) for call in calls], strict=True):
        compared = slice(None, None, 2 if call[2] else 1)
        assert_close(result[compared], reference(*call)[compared], **TIGHT)


def test_arguments_that_change_in_place_are_noticed(make_case):
    case = make_case()
    likelihood = FastLikelihood(case.model, case.runs)
    likelihood(case.vector, case.projection)
    case.vector += 0.1
    case.projection.copy_(orthonormalize(case.projection + 0.1))
    assert_close(likelihood(case.vector, case.projection), evaluate(case, AutogradLikelihood), **TIGHT)


@pytest.mark.parametrize("kind", [FastLikelihood, AutogradLikelihood])
@pytest.mark.parametrize("bad", [1e3, -1e3, math.nan])
def test_a_failed_factorisation_is_zero_density_and_does_no_lasting_harm(make_case, kind, bad):
    case = make_case()
    likelihood, vector = kind(case.model, case.runs), case.vector.clone()
    case.model.unpack(vector)["log_amplitude" if bad > 0 else "log_lengthscale"].fill_(bad)
    failed = likelihood(vector, case.projection)
    assert failed.value == -math.inf
    assert not failed.vector_gradient.any()
    assert not failed.projection_gradient.any()
    assert_close(likelihood(case.vector, case.projection), evaluate(case), **TIGHT)


@pytest.mark.parametrize("kind", [FastLikelihood, AutogradLikelihood])
@pytest.mark.parametrize("switches", [SWITCHES[0], SWITCHES[-2], SWITCHES[-1]], ids=["bare", "all", "fixed rho"])
def test_stays_on_its_device_when_the_default_is_another(make_case, kind, switches):
    case = make_case(**switches)
    with torch.device("meta"):
        result = evaluate(case, kind)
    assert_close(result, evaluate(case, kind))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_equals_cpu(make_case):
    on_cuda = evaluate(make_case(linear_rho=True, device="cuda"))
    assert_close(tuple(on_cuda), tuple(part.cuda() for part in evaluate(make_case(linear_rho=True))), **TIGHT)
