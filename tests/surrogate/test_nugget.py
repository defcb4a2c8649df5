"""Fine detail that the levels have in common, and options that must work beside it."""

import numpy as np
import pytest
from gpytorch.kernels import MaternKernel

from mfgp_embed import MultiFidelityGP

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")]
TOKEN = {"dim": 1, "effort": "quick", "link": "linear", "chains": 1, "warmup": 2, "draws": 2, "n_jobs": 1}
DETAIL = 0.3


def table(nested=True):
    """Both levels have the same detail at the same inputs. Also returns the top level at the other cheap runs."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(70, 3))
    cheap = np.sin(x[:, 0]) + DETAIL * rng.normal(size=70)
    top, rows = 2 * cheap + 1, slice(0, 20) if nested else slice(50, 70)
    return (np.r_[x[:50], x[rows]], np.r_[cheap[:50], top[rows]], np.repeat([0, 1], [50, 20])), x[20:50], top[20:50]


def has_nugget(model):
    return "nugget" in model.to_arviz().posterior


def test_a_cheap_run_s_detail_carries_to_the_top_level_at_its_inputs():
    runs, x, truth = table()
    model = MultiFidelityGP(**TOKEN | {"warmup": 50, "draws": 30}).fit(*runs)
    # Taking the detail for noise would leave an error of twice its size.
    assert np.sqrt(np.mean((model.predict(x) - truth) ** 2)) < DETAIL
    assert float(model.to_arviz().posterior["nugget"].mean()) == pytest.approx(DETAIL, rel=0.4)  # 4 standard errors
    assert model.predict(x + 0.1, return_std=True)[1].min() > DETAIL


def test_it_is_there_only_once_levels_share_inputs():
    apart = MultiFidelityGP(**TOKEN).fit(*table(nested=False)[0])
    assert not has_nugget(apart)
    assert has_nugget(MultiFidelityGP(**TOKEN).fit(*table()[0], start_from=apart))
    assert not has_nugget(MultiFidelityGP(**TOKEN, residual=False).fit(*table()[0]))


def test_the_restricted_fit_works_with_the_default_terms():
    model = MultiFidelityGP(**TOKEN, method="map", objective="restricted").fit(*table()[0])
    assert model.rho_ == pytest.approx([2], rel=0.01)


@pytest.mark.parametrize("kernel", ["rq", MaternKernel()], ids=["named", "module"])
def test_the_dimension_can_be_chosen_with_a_base_kernel(kernel):
    runs = [part[::4] for part in table()[0]]
    model = MultiFidelityGP(**TOKEN | {"dim": "auto"}, max_dim=2, base_kernel=kernel).fit(*runs)
    assert [row["dim"] for row in model.summary()["outputs"]["y"]["dimensions"]] == [1, 2]
