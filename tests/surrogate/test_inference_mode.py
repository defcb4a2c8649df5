"""Under `torch.inference_mode()` every call gives its usual answer, and spoils no later call."""

import pickle

import numpy as np
import pytest
import torch

from mfgp_embed import MultiFidelityGP, analysis, report
from tests.shortcuts import brief_fits
from tests.surrogate.cases import fit, points, table

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")]

BRIEF = {"dim": 1, "effort": "quick", "chains": 1, "warmup": 2, "draws": 2, "n_jobs": 1}
RUNS, X = table((10, 6)), points(3)
CALLS = {
    "predict": lambda model: model.predict(X, return_std=True),
    "gradient": lambda model: model.predict_gradient(X),
    "samples": lambda model: model.sample_y(X, 2),
    "score": lambda model: model.score(X, np.arange(3)),
    "botorch": lambda model: model.to_botorch().posterior(torch.tensor(X)).variance,
    "validate": lambda model: analysis.validate(model, X, np.arange(3)).predictions["mean"],
    "directions": lambda model: analysis.directions(model).activity,
    "propagate": lambda model: analysis.propagate(model, points(20)),
    "sobol": lambda model: analysis.sobol_indices(model, samples=16),
    "plot": lambda model: report.plot_response(model).axes[0].lines[0].get_xydata(),
    "suggest": lambda model: analysis.suggest(model, goal="maximize"),
}


def gradients(model):
    """Of the mean and of the variance. The second goes through the factors that a model keeps between calls."""
    x = torch.tensor(X, requires_grad=True)
    model.to_botorch().posterior(x).variance.sum().backward()
    return np.stack([model.predict_gradient(X), x.grad])


@pytest.fixture(scope="module", autouse=True)
def _brief():
    with brief_fits():
        yield


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A Matern kernel, since it takes autograd wherever a gradient is needed."""
    folder = tmp_path_factory.mktemp("saved")
    fit(*RUNS, BRIEF, base_kernel="matern52").save(folder)
    return folder


@pytest.mark.parametrize("settings", [{}, {"base_kernel": "matern52", "embedding": False}])
def test_a_fit(settings):
    with torch.inference_mode():
        inside = fit(*map(torch.tensor, RUNS), BRIEF, **settings)
        assert torch.is_inference_mode_enabled()
    np.testing.assert_allclose(gradients(inside), gradients(fit(*RUNS, BRIEF, **settings)))


def test_loading_and_unpickling(saved):
    usual = MultiFidelityGP.load(saved)
    with torch.inference_mode():
        models = MultiFidelityGP.load(saved), pickle.loads(pickle.dumps(usual))
    for model in models:
        np.testing.assert_allclose(gradients(model), gradients(usual))


@pytest.mark.parametrize("name", CALLS)
def test_a_first_call(saved, name):
    model, usual = MultiFidelityGP.load(saved), MultiFidelityGP.load(saved)
    with torch.inference_mode():
        found = CALLS[name](model)
    np.testing.assert_allclose(found, CALLS[name](usual), atol=1e-9)
    np.testing.assert_allclose(gradients(model), gradients(usual))
