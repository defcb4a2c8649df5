"""`to_botorch` gives the estimator's own posterior, and BoTorch's acquisition functions take it as it is."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qMultiFidelityKnowledgeGradient,
    qMultiFidelityMaxValueEntropy,
)
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelList, ModelListGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.sampling import ListSampler, SobolQMCNormalSampler

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import suggest
from mfgp_embed.errors import DataError, SettingsError
from tests.surrogate.cases import LINEAR
from tests.surrogate.formats.make_format_2 import FOLDER

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ConvergenceWarning")]

BOUNDS = torch.tensor([[10.0, -1, 0], [12, 1, 0.5]], dtype=torch.float64)
WITH_LEVEL = torch.cat([BOUNDS, torch.tensor([[0.0], [1]])], 1)
SEARCH = {"num_restarts": 2, "raw_samples": 16, "options": {"maxiter": 15}, "retry_on_optimization_warning": False}
RUNS = BOUNDS[0] + BOUNDS.diff(dim=0) * torch.tensor(np.random.default_rng(0).random((32, 3)))
LEVELS = np.repeat([0, 1], [24, 8])
POINTS = BOUNDS[0] + BOUNDS.diff(dim=0) * torch.tensor(np.random.default_rng(1).random((4, 3)))


def truth(x):
    """Two outputs at odds, in very different units."""
    z = x[..., 0] - 11 + 0.5 * x[..., 1]
    return torch.stack([500 + 40 * torch.sin(z), 1e-3 * (2 * x[..., 2] - z)], -1)


def fit(unit=1.0, **settings):
    y = truth(RUNS).numpy() * (0.8 + 0.2 * LEVELS[:, None])
    y += 0.05 * y[LEVELS == 1].std(0) * np.random.default_rng(2).standard_normal(y.shape)
    settings = {"dim": 1, "effort": "quick", "chains": 1, "warmup": 5, "draws": 8, "n_jobs": 1} | settings
    return MultiFidelityGP(**settings).fit(RUNS, pd.DataFrame(y * unit, columns=["lift", "drag"]), LEVELS)


def at_level(x, level):
    return torch.cat([x, torch.full_like(x[..., :1], level)], -1)


def sampler(count=32):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def within(x, bounds):
    return bool(((x >= bounds[0]) & (x <= bounds[1])).all())


@pytest.fixture(scope="module")
def fitted():
    return fit(warmup=20)


@pytest.fixture(autouse=True)
def seeded(monkeypatch):
    """BoTorch would also spend most of a minute compiling a kernel for its hypervolumes."""
    monkeypatch.setattr("botorch.acquisition.multi_objective.logei._load_attempted", True, raising=False)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("level", [None, 0, 1])
def test_moments_are_those_of_predict(fitted, level, noise):
    x = POINTS if level is None else at_level(POINTS, level)
    posterior = fitted.to_botorch(level_column=level is not None).posterior(x, observation_noise=noise)
    mean, sd = fitted.predict(POINTS, return_std=True, level=level, noise=noise)
    np.testing.assert_allclose(posterior.mean, mean, rtol=1e-8)
    np.testing.assert_allclose(posterior.variance.sqrt(), sd, rtol=1e-5)


@pytest.mark.parametrize("kind", ["named_base_kernels", "linear_rho", "no_embedding"])
def test_other_kernels(kind):
    model = MultiFidelityGP.load(FOLDER / f"{kind}.safetensors")
    x = model.fit_.data.x[:8].view(2, 4, -1).mean(0)
    posterior, (mean, sd) = model.to_botorch().posterior(x.view(2, 2, -1)), model.predict(x, return_std=True)
    np.testing.assert_allclose(posterior.mean.flatten(), mean, rtol=1e-8)
    np.testing.assert_allclose(posterior.variance.flatten().sqrt(), sd, rtol=1e-5)


def test_covariance_across_levels_counts_the_disagreement_of_the_draws():
    fitted = fit(warmup=1, draws=3, start="random", **LINEAR)
    output, levels = fitted.fit_.output("lift"), torch.tensor([0, 1, 1, 0])
    means, factors = output.predictive(slice(None)).joint(POINTS, levels)
    covariances, scale = factors @ factors.mT, output.scaling.scale[levels]
    posterior = fitted.to_botorch("lift", level_column=True).posterior(torch.column_stack([POINTS, levels]))
    found = posterior.distribution.covariance_matrix / scale.outer(scale)
    torch.testing.assert_close(found, covariances.mean(0) + means.T.cov(correction=0), rtol=1e-6, atol=1e-9)
    assert not torch.allclose(found, covariances.mean(0), rtol=1e-6, atol=1e-9)


def test_gradients(fitted):
    model = fitted.to_botorch("lift")

    def moments(x):
        distribution = model.posterior(x).distribution
        return distribution.mean, distribution.covariance_matrix

    assert torch.autograd.gradcheck(moments, POINTS[:2].clone().requires_grad_(), eps=1e-4, atol=1e-4)


def test_large_batches_and_other_arguments(fitted):
    model = fitted.to_botorch()
    whole = model.posterior(POINTS)
    torch.testing.assert_close(model.posterior(POINTS.expand(2, 70, 4, 3)).mean, whole.mean.expand(2, 70, 4, 2))
    torch.testing.assert_close(model.posterior(POINTS, output_indices=[1]).mean, whole.mean[:, 1:])
    noisy = model.posterior(POINTS, observation_noise=torch.full((4, 2), 3.0))
    torch.testing.assert_close(noisy.variance, whole.variance + 3)
    weights = POINTS.new_tensor([1, -2])
    summed = model.posterior(POINTS, posterior_transform=ScalarizedPosteriorTransform(weights))
    torch.testing.assert_close(summed.mean[:, 0], whole.mean @ weights)
    assert not torch.equal(fitted.to_botorch(draws=2).posterior(POINTS).mean, whole.mean)


def test_conditioning_in_two_steps_is_gaussian_conditioning(fitted):
    model, x = fitted.to_botorch("lift", level_column=True), torch.column_stack([POINTS, torch.tensor([0, 1, 1, 0])])
    joint, noisy = model.posterior(x).distribution, model.posterior(x[:2], observation_noise=True).distribution
    y = noisy.mean + noisy.stddev * x.new_tensor([1, -2])
    gain = torch.linalg.solve(noisy.covariance_matrix, joint.covariance_matrix[:2, 2:]).T
    after = model.condition_on_observations(x[:1], y[:1, None]).condition_on_observations(x[1:2], y[1:, None])
    found = after.posterior(x[2:]).distribution
    torch.testing.assert_close(found.mean - joint.mean[2:], gain @ (y - noisy.mean), rtol=1e-5, atol=1e-7)
    torch.testing.assert_close(
        found.covariance_matrix, joint.covariance_matrix[2:, 2:] - gain @ joint.covariance_matrix[:2, 2:]
    )
    fantasies = fitted.to_botorch().fantasize(POINTS.view(2, 2, 3), sampler(5))
    assert fantasies.batch_shape == (5, 2)
    assert fantasies.posterior(POINTS[:3]).variance.shape == (5, 2, 3, 2)


def test_qlognei_finds_a_better_run(fitted):
    acquisition = qLogNoisyExpectedImprovement(fitted.to_botorch("lift"), RUNS[24:], sampler())
    x, value = optimize_acqf(acquisition, BOUNDS, q=2, **SEARCH)
    assert within(x, BOUNDS)
    assert value > acquisition(POINTS.view(2, 2, 3)).max()
    assert truth(x)[:, 0].max() > truth(RUNS[24:])[:, 0].max()


def test_analytic_acquisition(fitted):
    mean, sd = (each[:, 0] for each in fitted.predict(POINTS[:1], return_std=True))
    value = LogExpectedImprovement(fitted.to_botorch("lift"), torch.tensor(mean))(POINTS[:1])
    np.testing.assert_allclose(value.exp(), sd / np.sqrt(2 * np.pi), rtol=1e-5)


def test_qlognehvi_on_two_outputs(fitted):
    worst = truth(RUNS).amin(0)
    acquisition = qLogNoisyExpectedHypervolumeImprovement(fitted.to_botorch(), worst, RUNS[24:], sampler(8))
    x, value = optimize_acqf(acquisition, BOUNDS, q=1, **SEARCH)
    assert within(x, BOUNDS)
    assert value > acquisition(POINTS[:, None]).max()
    assert not (truth(RUNS[24:]) >= truth(x)).all(1).any()  # no run dominates it


@pytest.mark.parametrize("kind", ["ModelListGP", "ListSampler", "default sampler"])
def test_qlognehvi_on_a_list_of_models(fitted, kind):
    models = fitted.to_botorch("lift"), fitted.to_botorch("drag")
    several = ListSampler(*(SobolQMCNormalSampler(torch.Size([256]), seed=seed) for seed in (1, 2)))
    chosen = {"ModelListGP": sampler(256), "ListSampler": several}.get(kind)
    joined = (ModelListGP if kind == "ModelListGP" else ModelList)(*models)
    worst, baseline = truth(RUNS).amin(0), RUNS[24:26]
    acquisition = qLogNoisyExpectedHypervolumeImprovement(joined, worst, baseline, chosen)
    whole = qLogNoisyExpectedHypervolumeImprovement(fitted.to_botorch(), worst, baseline, sampler(256))
    torch.testing.assert_close(acquisition(RUNS[None, :4]), whole(RUNS[None, :4]), rtol=0, atol=0.15)
    x, _ = optimize_acqf(acquisition, BOUNDS, q=2, sequential=True, **SEARCH | {"options": {"maxiter": 2}})
    assert within(x, BOUNDS)


def test_variances_in_small_units():
    small = fit(1e-9, warmup=1, draws=3, start="random")
    variance = small.predict(POINTS, return_std=True)[1] ** 2
    assert variance.max() < 1e-12
    np.testing.assert_allclose(small.to_botorch().posterior(POINTS).variance, variance, rtol=1e-5)
    one = small.to_botorch("drag").posterior(POINTS)
    np.testing.assert_allclose(one.distribution.stddev**2, variance[:, 1], rtol=1e-5)
    np.testing.assert_allclose(sampler(512)(one).var(0)[:, 0], variance[:, 1], rtol=0.1)
    summed = small.to_botorch().posterior(POINTS, posterior_transform=ScalarizedPosteriorTransform(POINTS.new_ones(2)))
    np.testing.assert_allclose(summed.variance[:, 0], variance.sum(1), rtol=1e-5)


@pytest.mark.parametrize("device", ["meta", "cuda"])
def test_to_moves_the_model_and_not_the_estimator(fitted, device):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    before, model = fitted.predict(POINTS), fitted.to_botorch("lift")
    torch.nn.ModuleList([model]).to(device)
    assert model.posterior(POINTS.to(device)).mean.device.type == device
    with pytest.raises(DataError, match=f"X is on the device cpu, but the model is on {device}"):
        model.posterior(POINTS)
    np.testing.assert_array_equal(fitted.predict(POINTS), before)
    np.testing.assert_allclose(fitted.to_botorch().to(torch.float32).posterior(POINTS).mean, before, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")
@pytest.mark.parametrize("kind", ["knowledge gradient", "max-value entropy"])
def test_multi_fidelity_acquisitions(fitted, kind):
    model, top = fitted.to_botorch("lift", level_column=True), at_level(RUNS, 1)
    shared = {
        "project": lambda x: at_level(x[..., :-1], 1),
        "cost_aware_utility": InverseCostWeightedUtility(AffineFidelityCostModel({3: 9.0}, fixed_cost=1.0)),
    }
    if kind == "knowledge gradient":
        now = model.posterior(top).mean.max()
        acquisition = qMultiFidelityKnowledgeGradient(model, num_fantasies=4, current_value=now, **shared)
    else:
        acquisition = qMultiFidelityMaxValueEntropy(model, top, num_fantasies=2, num_y_samples=32, **shared)
    options = {"maxiter": 10, "num_inner_restarts": 2, "raw_inner_samples": 16} if "know" in kind else {"maxiter": 10}
    search = {"num_restarts": 2, "raw_samples": 16, "options": options, "retry_on_optimization_warning": False}
    for _ in range(2):  # the second time, the first point is pending
        x, value = optimize_acqf_mixed(acquisition, WITH_LEVEL, q=1, fixed_features_list=[{3: 0.0}, {3: 1.0}], **search)
        assert x.shape == (1, 4)
        assert within(x, WITH_LEVEL)
        assert x[0, 3].item() in (0, 1)
        assert value.isfinite().all()
        acquisition.set_X_pending(x)


def test_results_do_not_depend_on_importing_botorch(fitted, tmp_path):
    """This process has imported BoTorch, and the other cannot."""
    fitted.save(tmp_path)
    code = (
        "import sys; sys.modules['botorch'] = None; import numpy, torch; torch.set_num_threads(1)\n"
        "from mfgp_embed import MultiFidelityGP; from mfgp_embed.analysis import suggest\n"
        "model = MultiFidelityGP.load('.'); x = suggest(model, 2).iloc[:, :3].to_numpy()\n"
        "numpy.save('found.npy', numpy.hstack([x, *model.predict(x, return_std=True)]))"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    x = suggest(fitted, 2).iloc[:, :3].to_numpy()
    expected = np.hstack([x, *fitted.predict(x, return_std=True)])
    np.testing.assert_allclose(np.load(tmp_path / "found.npy"), expected, rtol=1e-6)


def test_bad_input(fitted):
    with pytest.raises(DataError, match=r"\(\.\.\., points, 3\).*level_column=True"):
        fitted.to_botorch().posterior(at_level(POINTS, 1))
    with pytest.raises(DataError, match="Unknown level 2"):
        fitted.to_botorch(level_column=True).posterior(at_level(POINTS, 2))
    with pytest.raises(DataError, match="Y must have the shape"):
        fitted.to_botorch().condition_on_observations(POINTS, POINTS)
    with pytest.raises(SettingsError, match="Did you mean 'lift'"):
        fitted.to_botorch("lifts")
    with pytest.raises(SettingsError, match="draws must be a whole number of at least 1"):
        fitted.to_botorch(draws=0)
