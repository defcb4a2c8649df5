"""A few half-converged runs are named, and do not bend the fit."""

import numpy as np
import pytest

from mfgp_embed import MultiFidelityGP, report
from mfgp_embed.errors import DataWarning
from tests.surrogate.cases import error, fit, points, table, truth

pytestmark = pytest.mark.slow

# In an order of their own, since the fit sorts the runs.
X, CLEAN, LEVELS = (each[np.random.default_rng(0).permutation(60)] for each in table((40, 20)))
ROWS = sorted([*np.flatnonzero(LEVELS == 0)[:2].tolist(), int(np.flatnonzero(LEVELS == 1)[0])])
SPOILT = CLEAN.copy()
SPOILT[ROWS] += [sign * 5 * CLEAN[LEVELS[row] == LEVELS].std() for sign, row in zip([1, -1, 1], ROWS, strict=True)]
SETTINGS = {"effort": "standard", "warmup": "auto", "draws": 25}


def suspects(model):
    return model.summary()["outputs"]["y"]["suspect_rows"]


def error_of(model):
    return error(model.predict(points(200)), truth(points(200)))


@pytest.fixture(scope="module")
def spoilt():
    with pytest.warns(DataWarning, match=f"treated as outliers: {', '.join(map(str, ROWS))}\\."):
        return fit(X, SPOILT, LEVELS, **SETTINGS)


def test_they_are_named_and_do_no_harm(spoilt):
    """Chains this short leave the errors themselves uncertain by half, so the limit is not 1.3 times."""
    clean = fit(X, CLEAN, LEVELS, **SETTINGS)
    assert (suspects(spoilt), suspects(clean)) == (ROWS, [])
    assert error_of(spoilt) < 2 * error_of(clean)
    assert np.median(spoilt.predict(points(), True, noise=True)[1] / clean.predict(points(), True, noise=True)[1]) < 2


def test_gaussian_noise_keeps_them(spoilt):
    kept = fit(X, SPOILT, LEVELS, noise_model="gaussian")
    assert suspects(kept) == []
    assert error_of(kept) > 3 * error_of(spoilt)


@pytest.mark.filterwarnings("ignore::mfgp_embed.errors.DataWarning")
def test_rows_are_counted_with_the_failed_runs():
    y = np.r_[np.nan, SPOILT]
    assert suspects(fit(np.r_[X[:1], X], y, np.r_[0, LEVELS], noise_model="heavy")) == [row + 1 for row in ROWS]


def test_arviz_labels_the_switches_by_row(spoilt):
    chances = spoilt.to_arviz().posterior["outlier"].mean(("chain", "draw"))
    assert chances["run"].values[chances > 0.5].tolist() == ROWS


def test_a_saved_model_still_names_and_marks_them(spoilt, tmp_path):
    spoilt.save(tmp_path)
    loaded = MultiFidelityGP.load(tmp_path)
    np.testing.assert_array_equal(loaded.predict(X, True), spoilt.predict(X, True))
    rings = [line for line in report.plot_response(loaded).axes[0].lines if line.get_markerfacecolor() == "none"]
    assert sorted(np.concatenate([ring.get_ydata() for ring in rings])) == sorted(SPOILT[ROWS])
    report.write_report(loaded, tmp_path / "page.html")
    assert f"row {', '.join(map(str, ROWS))} of the runs" in (tmp_path / "page.html").read_text("utf-8")
