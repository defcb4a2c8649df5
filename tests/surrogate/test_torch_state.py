"""Devices, and torch's global state."""

import random

import numpy as np
import pytest
import torch

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import SettingsError
from tests.shortcuts import brief_fits
from tests.surrogate.cases import TOKEN, fit, points, same_draws, table

pytestmark = pytest.mark.slow

BRIEF = {"dim": 1, "effort": "quick", "chains": 1, "warmup": 2, "draws": 2, "n_jobs": 1}


@pytest.fixture(scope="module", autouse=True)
def _brief():
    with brief_fits():
        yield


@pytest.fixture(scope="module")
def usual():
    return fit(*table((10, 6)), BRIEF)


def answers(model):
    x = points(3)
    return np.column_stack([*model.predict_interval(x), model.predict_gradient(x), model.sample_y(x, 2)])


def test_global_state_is_neither_used_nor_changed(usual):
    def state():
        generators = torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
        return torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(), generators

    dtype, threads = torch.get_default_dtype(), torch.get_num_threads()
    try:
        with torch.random.fork_rng(), torch.no_grad():
            torch.set_default_dtype(torch.float64)
            torch.set_num_threads(2)
            torch.manual_seed(123)
            before = state()
            fitted = fit(*table((10, 6)), BRIEF)
            found = answers(fitted)
            assert state() == before
    finally:
        torch.set_default_dtype(dtype)
        torch.set_num_threads(threads)
    assert same_draws(fitted, usual)
    np.testing.assert_allclose(found, answers(usual), atol=1e-7)


def test_the_default_dtype_stays_float32(usual):
    answers(usual)
    assert torch.get_default_dtype() == torch.float32
    assert usual.fit_.output(0).draws.vectors.dtype == torch.float64


def test_an_explicit_cpu_while_the_default_device_is_meta(usual, tmp_path):
    with torch.device("meta"):
        fitted = fit(*table((10, 6)), BRIEF, {"checkpoint": tmp_path / "checkpoint"}, device="cpu")
        resumed = fit(*table((10, 6)), BRIEF, {"checkpoint": tmp_path / "checkpoint", "resume": True})
        fitted.save(tmp_path)
        found = answers(MultiFidelityGP.load(tmp_path))
        exported = fitted.to_arviz()
    assert same_draws(fitted, usual)
    assert same_draws(resumed, usual)
    np.testing.assert_array_equal(found, answers(usual))
    assert exported.posterior.equals(usual.to_arviz().posterior)


@pytest.mark.parametrize(
    "settings", [{"base_kernel": "matern32", "draws": 4}, {"dim": "auto", "max_dim": 2, "subspace_guess": [1, 1, 0]}]
)
def test_other_paths_stay_off_the_default_device(settings):
    with torch.device("meta"):
        fitted = fit(*table((10, 6)), BRIEF, **settings)
        found = fitted.predict(points(), True)
    np.testing.assert_array_equal(found, fit(*table((10, 6)), BRIEF, **settings).predict(points(), True))


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device")
def test_cuda_without_a_device_is_a_clear_error(usual, tmp_path):
    usual.save(tmp_path)
    for use in (lambda: fit(*table(), TOKEN, device="cuda"), lambda: MultiFidelityGP.load(tmp_path, "cuda")):
        with pytest.raises(SettingsError, match=r"'cuda' is not available.*finds 0 CUDA devices"):
            use()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_a_cpu_fit_loads_on_cuda(usual, tmp_path):
    usual.save(tmp_path)
    loaded = MultiFidelityGP.load(tmp_path, "cuda")
    assert loaded.fit_.output(0).weights.is_cuda
    np.testing.assert_allclose(loaded.predict(torch.tensor(points()).cuda()), usual.predict(points()), atol=1e-6)
