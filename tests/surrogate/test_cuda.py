"""The estimator on a GPU. `make gpu` runs these, and they skip without one."""

import numpy as np
import pytest
import torch

from mfgp_embed import MultiFidelityGP, sample_posterior
from tests.kernels.test_sampling import BRIEF, at_level, own_model
from tests.surrogate.cases import error, fit, points, table, truth
from tests.surrogate.formats.make_format_2 import FOLDER

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def test_a_fit_on_cuda_is_accurate_and_opens_on_the_cpu(tmp_path):
    model = fit(*table(), chains=4, device="cuda")
    assert error(model.predict(points()), truth(points())) < 0.1
    model.save(tmp_path)
    found, expected = (each.predict_interval(points()) for each in (MultiFidelityGP.load(tmp_path), model))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("kind", ["nonlinear_link", "every_kind_of_data"])
def test_a_stored_model_predicts_the_same_on_cuda(kind):
    here, there = (MultiFidelityGP.load(FOLDER / f"{kind}.safetensors", device) for device in ("cpu", "cuda"))
    x = here.fit_.data.x[-4:].numpy()
    np.testing.assert_allclose(there.predict_interval(x), here.predict_interval(x), rtol=1e-5, atol=1e-6)


def test_a_users_model_is_sampled_on_cuda():
    found = sample_posterior(own_model().cuda(), **BRIEF)(at_level(points()).cuda()).mean
    assert error(found.detach().mean(0).cpu().numpy(), truth(points()) - 5) < 0.2
