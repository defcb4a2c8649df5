"""The posterior process against dense formulas on the textbook covariance."""

from dataclasses import replace

import pytest
import torch
from mfgp_embed.gp.fast_likelihood import FastLikelihood
from torch.distributions import Normal
from torch.testing import assert_close

from mfgp_embed.gp.predictive import Predictive, chunk_rows, stable_cholesky

PROBLEMS = {
    "default": {},
    "bare": {"relevance": False, "residual": False, "constant": False},
    "linear rho": {"linear_rho": True},
    "fixed rho": {"fixed_rho": (-0.7, 1.3)},
    "one level": {"counts": (6,)},
}


@pytest.fixture(params=PROBLEMS)
def case(request, make_case):
    return make_case(**PROBLEMS[request.param])


def predictive(case, **known):
    return Predictive(case.model, case.runs, case.vector, case.projection, **known)


def new_points(case):
    """Four points at mixed levels, of which the first is a training run."""
    x = torch.randn(4, case.model.input_dim, generator=torch.Generator().manual_seed(5), dtype=torch.float64)
    x[0] = case.runs.x[0]
    return x, torch.tensor([0, 2, 1, 2]) % case.model.num_levels


def dense(case, x, levels):
    cross = case.textbook(x, levels, case.runs.x, case.runs.levels)
    gain = cross @ torch.linalg.inv(case.textbook_of_runs())
    return gain @ case.runs.y, case.textbook(x, levels, x, levels) - gain @ cross.T


def test_log_density_of_new_runs(case):
    process, (x, levels) = predictive(case), new_points(case)
    mean, covariance = dense(case, x, levels)
    expected = Normal(mean, (covariance.diagonal() + process.noise[levels]).sqrt()).log_prob(x[:, 0])
    assert_close(process.log_density(replace(case.runs, x=x, y=x[:, 0], levels=levels)), expected)


def test_mean_variance_and_joint(case):
    process, (x, levels) = predictive(case), new_points(case)
    mean, covariance = dense(case, x, levels)
    assert_close(process.mean(x, levels), mean)
    assert_close(process.marginal(x, levels), (mean, covariance.diagonal()))
    assert_close(process.joint(x, levels), (mean, covariance))


def test_mean_gradient(case):
    x, levels = new_points(case)
    with torch.no_grad():
        gradient = predictive(case).mean_gradient(x, levels)
    assert_close(gradient, torch.autograd.grad(dense(case, x.requires_grad_(), levels)[0].sum(), x)[0])


def test_variance_is_differentiable_even_at_a_run(case):
    x, levels = new_points(case)
    x.requires_grad_()
    expected = torch.autograd.grad(dense(case, x, levels)[1].trace(), x)
    assert_close(torch.autograd.grad(predictive(case).marginal(x, levels)[1].sum(), x), expected)


def test_leave_one_out_equals_leaving_each_run_out(case):
    matrix, y, expected = case.textbook_of_runs(), case.runs.y, []
    for row in range(len(y)):
        rest = torch.arange(len(y)) != row
        gain = torch.linalg.solve(matrix[rest][:, rest], matrix[row, rest])
        expected.append(Normal(gain @ y[rest], (matrix[row, row] - gain @ matrix[row, rest]).sqrt()).log_prob(y[row]))
    assert_close(predictive(case).leave_one_out(), torch.stack(expected))


def test_embedded_mean_leaves_out_the_residual(make_case):
    case = make_case()
    x, levels = new_points(case)
    silenced = replace(case, vector=case.vector.clone())
    for name in ("log_linear_amplitude", "log_residual_amplitude"):
        case.model.unpack(silenced.vector)[name].fill_(-torch.inf)
    cross = silenced.textbook(x, levels, case.runs.x, case.runs.levels)
    expected = cross @ torch.linalg.solve(case.textbook_of_runs(), case.runs.y)
    assert_close(predictive(case).embedded_mean(x, levels), expected)


def test_one_level_for_all_rows_batches_and_no_rows(make_case):
    case = make_case()
    process, (x, _) = predictive(case), new_points(case)
    mean, covariance = dense(case, x, torch.ones(4, dtype=torch.long))
    blocks = torch.stack([covariance[:2, :2], covariance[2:, 2:]])
    assert_close(process.joint(x.view(2, 2, -1), 1), (mean.view(2, 2), blocks))
    assert [part.shape for part in process.marginal(x[:0], 1)] == [(0,), (0,)]


def test_chunks_a_given_matrix_and_given_weights_change_nothing(make_case):
    case = make_case(counts=(220, 60, 20))
    assert chunk_rows(len(case.runs)) < len(case.runs)
    process, (x, levels) = predictive(case), new_points(case)
    matrix = FastLikelihood(case.model, case.runs).covariance(case.vector, case.projection)
    assert_close(predictive(case, matrix=matrix).marginal(x, levels), process.marginal(x, levels))
    assert_close(predictive(case, weights=2 * process.weights).mean(x, levels), 2 * process.mean(x, levels))


def test_each_of_four_noise_free_levels_passes_through_its_runs(make_case):
    case = make_case(counts=(8, 5, 3, 2))
    case.model.unpack(case.vector)["log_noise"].fill_(-30)
    mean, variance = predictive(case).marginal(case.runs.x, case.runs.levels)
    assert_close(mean, case.runs.y, rtol=0, atol=1e-5)
    assert ((variance >= 0) & (variance < 1e-6)).all()


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_jitter_is_small_and_relative(scale):
    singular = torch.full((5, 5), scale, dtype=torch.float64)
    factor = stable_cholesky(singular)
    assert_close(factor @ factor.T, singular, rtol=1e-12, atol=0)


def test_no_jitter_hides_an_indefinite_matrix():
    with pytest.raises(torch.linalg.LinAlgError, match="not positive definite"):
        stable_cholesky(torch.tensor([[1.0, 2.0], [2.0, 1.0]]))


def answers(case, x):
    process = predictive(case)
    return *process.marginal(x, 0), process.joint(x, 0)[1], process.mean_gradient(x, 0), process.leave_one_out()


def test_stays_on_its_device_when_the_default_is_another(case):
    x, _ = new_points(case)
    with torch.device("meta"):
        result = answers(case, x)
    assert_close(result, answers(case, x))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_equals_cpu(make_case):
    x, _ = new_points(make_case())
    assert_close(answers(make_case(device="cuda"), x.cuda()), answers(make_case(), x), check_device=False)
