"""The posterior process against dense formulas on the textbook covariance."""

from dataclasses import replace

import pytest
import torch
from torch.distributions import Normal
from torch.testing import assert_close

from mfgp_embed.gp.likelihood import Likelihood
from mfgp_embed.gp.lower_levels import LowerLevelPredictor
from mfgp_embed.gp.mixture import Mixture
from mfgp_embed.gp.predictive import Predictive, chunk_rows
from mfgp_embed.gp.typical import mean_slopes, typical_noise
from mfgp_embed.model.terms.nonlinear_link import LinkTerm
from mfgp_embed.model.terms.residual import Linear, Residual
from tests.model.cases import DEFAULT, EVERYTHING, make_case, textbook_transform

PROBLEMS = {
    "released terms": {},
    "default": DEFAULT,
    "everything": EVERYTHING,
    "empty middle level": EVERYTHING | {"counts": (4, 0, 3)},
    "bare": {"relevance": False, "residual": False, "constant": False},
    "linear rho": {"linear_rho": True},
    "fixed rho": {"fixed_rho": (-0.7, 1.3)},
    "one level": {"counts": (6,)},
}


@pytest.fixture(params=PROBLEMS)
def case(request):
    return make_case(**PROBLEMS[request.param])


def predictive(case, **known):
    return Predictive(case.model, case.runs, case.vector, case.projection, **known)


def joint(process, x, levels):
    mean, factor = process.joint(x, levels)
    return mean, factor @ factor.mT


def mean_gradient(process, x, levels):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(process.mean(x, levels).sum(), x)[0]


def new_points(case):
    """Four points at mixed levels, of which the first is a training run."""
    x = torch.randn(4, case.model.input_dim, generator=torch.Generator().manual_seed(5), dtype=torch.float64)
    x = case.model.inputs.affine.inverse(x)
    x[0] = case.runs.x[0]
    return x, torch.tensor([0, 2, 1, 2]) % case.model.num_levels


def dense(case, x, levels):
    cross = case.textbook(x, levels, case.runs.x, case.runs.levels)
    gain = cross @ torch.linalg.inv(case.textbook_of_runs())
    return gain @ case.textbook_targets()[0], case.textbook(x, levels, x, levels) - gain @ cross.T


def test_log_density_of_new_runs(case):
    process, (x, levels) = predictive(case), new_points(case)
    mean, covariance = dense(case, x, levels)
    for k, level in enumerate(levels.tolist()):
        raw = case.runs.y[[k]] * 1.1
        y, slope = textbook_transform(case.model.output, case.values, level, raw)
        normal = Normal(mean[k], (covariance[k, k] + process.noise[level]).sqrt())
        own_mean, variance = process.marginal(x[[k]], level, noise=True)
        found = Mixture(own_mean[None], variance.sqrt()[None], process.transform.at(level)).log_density(raw)
        assert_close(found, normal.log_prob(y) + (slope * case.model.output.gain[level]).log())


def test_the_log_likelihood_is_in_the_users_units(case):
    units = case.model.output.gain[case.runs.levels].log().sum()
    assert_close(predictive(case).log_likelihood(), case.textbook_log_likelihood() + units)
    assert case.problem.log_standardisation() == pytest.approx(float(units))


def test_mean_variance_and_joint(case):
    process, (x, levels) = predictive(case), new_points(case)
    mean, covariance = dense(case, x, levels)
    assert_close(process.mean(x, levels), mean)
    assert_close(process.marginal(x, levels), (mean, covariance.diagonal()))
    assert_close(process.marginal(x, levels, noise=True)[1], covariance.diagonal() + process.noise[levels])
    assert_close(joint(process, x, levels), (mean, covariance))


def test_mean_gradient(case):
    x, levels = new_points(case)
    gradient = mean_gradient(predictive(case), x, levels)
    assert_close(gradient, torch.autograd.grad(dense(case, x.requires_grad_(), levels)[0].sum(), x)[0])


def test_variance_is_differentiable_even_at_a_run(case):
    x, levels = new_points(case)
    x.requires_grad_()
    expected = torch.autograd.grad(dense(case, x, levels)[1].trace(), x)
    assert_close(torch.autograd.grad(predictive(case).marginal(x, levels)[1].sum(), x), expected)


def test_the_mean_of_some_terms_leaves_out_the_others():
    case = make_case()
    x, levels = new_points(case)
    silenced = replace(case, vector=case.vector.clone())
    for name in ("linear_amplitude", "residual_amplitude"):
        case.model.layout.unpack(silenced.vector)[name].fill_(-torch.inf)
    cross = silenced.textbook(x, levels, case.runs.x, case.runs.levels)
    expected = cross @ torch.linalg.solve(case.textbook_of_runs(), case.runs.y)
    part = predictive(case).only(lambda term: not isinstance(term, Linear | Residual))
    assert_close(part.mean(x, levels), expected)


def test_the_means_of_the_links_terms_and_of_the_others_add_up():
    case = make_case(**EVERYTHING)
    process, (x, levels) = predictive(case), new_points(case)
    links, others = (process.only(lambda term, own=own: isinstance(term, LinkTerm) == own) for own in (True, False))
    assert_close(links.mean(x, levels) + others.mean(x, levels), process.mean(x, levels))


def test_a_batch_of_draws_equals_them_one_by_one(case):
    x, levels = new_points(case)
    top, batch = case.model.num_levels - 1, case.batch(3)

    def answers(process):
        own = *process.marginal(x, levels, noise=True), *joint(process, x, top), process.smooth().mean(x, top)
        raw = process.median(x, top), process.expected(x, top), process.log_likelihood()
        return *own, *raw, mean_slopes(process), typical_noise(process)

    together = answers(predictive(batch))
    for k in range(3):
        alone = predictive(replace(case, vector=batch.vector[k], projection=batch.projection[k]))
        assert_close([each[k] for each in together], answers(alone))


def test_rho_and_the_noise_at_a_power_of_one_are_those_without_a_transform():
    case = make_case(output_power="positive", fixed_power=1.0)
    process, gain = predictive(case), case.model.output.gain
    assert_close(mean_slopes(process), case.values["rho"] * gain[:-1] / gain[1:])
    assert_close(typical_noise(process), process.noise.sqrt() / gain)


def test_the_guide_predicts_each_lower_level_from_the_runs_up_to_it():
    case = make_case(**DEFAULT)
    x, _ = new_points(case)
    found = LowerLevelPredictor(case.model, case.runs, case.vector, case.projection)(x)
    for level in (0, 1):
        lower = replace(case, runs=case.runs[case.runs.levels <= level])
        mean, covariance = dense(lower, x, torch.full((4,), level))
        assert_close(found[level], torch.stack([mean, covariance.diagonal().sqrt()], -1))


def test_one_level_for_all_rows_batches_and_no_rows():
    case = make_case()
    process, (x, _) = predictive(case), new_points(case)
    mean, covariance = dense(case, x, torch.ones(4, dtype=torch.long))
    blocks = torch.stack([covariance[:2, :2], covariance[2:, 2:]])
    assert_close(joint(process, x.view(2, 2, -1), 1), (mean.view(2, 2), blocks))
    assert [part.shape for part in process.marginal(x[:0], 1)] == [(0,), (0,)]


def test_chunks_and_given_weights_change_nothing():
    case = make_case(counts=(300, 80, 20))
    assert 2 * chunk_rows(len(case.runs)) < len(case.runs)
    process, (x, levels) = predictive(case), new_points(case)
    matrix = Likelihood(case.model, case.runs).given(case.vector).covariance(case.projection)
    assert_close(process.factor, torch.linalg.cholesky(matrix))
    assert_close(predictive(case, weights=2 * process.weights).mean(x, levels), 2 * process.mean(x, levels))


def test_each_of_four_noise_free_levels_passes_through_its_runs():
    case = make_case(counts=(8, 5, 3, 2))
    case.model.layout.unpack(case.vector)["noise"].fill_(-30)
    mean, variance = predictive(case).marginal(case.runs.x, case.runs.levels)
    assert_close(mean, case.runs.y, rtol=0, atol=1e-5)
    assert ((variance >= 0) & (variance < 1e-6)).all()


def answers(case, x):
    process = predictive(case)
    return *process.marginal(x, 0), process.joint(x, 0)[1], mean_gradient(process, x, 0), process.expected(x, 0)


def test_stays_on_its_device_when_the_default_is_another(case):
    x, _ = new_points(case)
    with torch.device("meta"):
        result = answers(case, x)
    assert_close(result, answers(case, x))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_equals_cpu():
    x, _ = new_points(make_case())
    assert_close(answers(make_case(device="cuda"), x.cuda()), answers(make_case(), x), check_device=False)
