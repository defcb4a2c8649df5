"""Bad input gets one message with the cause and the place, before any work."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import RBFKernel
from scipy.sparse import csr_matrix

from mfgp_embed import MultiFidelityGP
from mfgp_embed.data import arrays
from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.surrogate import training
from mfgp_embed.tables import read_runs
from tests.surrogate.cases import points, table

X, Y, LEVELS = table()


@pytest.fixture(autouse=True)
def _no_work(monkeypatch):
    monkeypatch.setattr(training, "open_workers", lambda *args: pytest.fail("The work began."))


def spoilt(array, place, value, dtype=float):
    array = array.astype(dtype)
    array[place] = value
    return array


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": X[:, 0]}, r"shape \(runs, inputs\), not \(42,\)"),
        ({"X": X[:0]}, "X has 0 run"),
        ({"X": [[1, 2], [3]]}, "rows differ in length"),
        ({"X": spoilt(X, (4, 1), np.nan)}, "row 4 .* column 'x1': NaN"),
        ({"X": np.ma.masked_equal(X, X[4, 1])}, "row 4 .* column 'x1': NaN"),
        ({"X": pd.DataFrame(spoilt(X, (5, 2), np.inf), columns=list("abc"))}, "row 5 .* column 'c': 'inf'"),
        ({"X": spoilt(X, (6, 0), "n/a", object)}, "row 6 .* column 'x0': 'n/a'"),
        ({"X": pd.DataFrame(X, columns=list("aba"))}, "more than one column is called 'a'"),
        ({"X": X + 1j}, "real numbers"),
        ({"X": csr_matrix(X)}, "toarray"),
        ({"X": torch.tensor(X).to_sparse()}, "to_dense"),
        ({"y": Y[1:]}, r"y must have the shape \(42,\) .* not \(41,\)"),
        ({"y": None}, "y is None"),
        ({"y": spoilt(Y, 7, -np.inf)}, "y, row 7 .* '-inf'"),
        ({"y": Y * np.nan}, "'y' has no value in any run"),
        ({"fidelity": LEVELS[1:]}, r"fidelity must have the shape \(42,\)"),
        ({"fidelity": spoilt(LEVELS, 8, np.nan)}, "Row 8 .* level"),
        ({"fidelity": np.array(["rans", "les"])[LEVELS]}, "Cannot tell which .* fidelity_order"),
        ({"fidelity": np.arange(42)}, "42 levels, and the limit is 20"),
        ({"X": np.zeros((20_001, 1))}, "20,001 runs, and the limit is 20,000. Fit a random subset"),
        ({"X": np.zeros((42, 2_001))}, "2,001 inputs, and the limit is 2,000. Drop some"),
    ],
)
def test_bad_data(change, message):
    with pytest.raises(DataError, match=message):
        MultiFidelityGP().fit(**{"X": X, "y": Y, "fidelity": LEVELS} | change)


def test_runs_from_a_file_have_the_same_limits(save):
    runs = read_runs(save("x,fidelity,y\n" + "".join(f"1,{level},2\n" for level in range(21))), "y")
    with pytest.raises(DataError, match="21 levels, and the limit is 20"):
        MultiFidelityGP().fit(runs)


def test_the_limits_themselves_are_allowed():
    assert arrays.check_arguments(np.zeros((20_000, 1)), np.zeros(20_000)).inputs.shape == (20_000, 1)
    assert arrays.check_arguments(np.zeros((1, 2_000)), [0]).inputs.shape == (1, 2_000)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dim": 4}, "dim is 4, but there are only 3 inputs"),
        ({"dim": 0}, "Bad value 0 for 'dim'"),
        ({"method": "mcmx"}, "Did you mean 'mcmc'"),
        ({"n_jobs": 0}, "cannot be 0"),
        ({"rho": [1.0, 2.0]}, "rho has 2 values, but 2 levels need 1"),
        ({"base_kernel": "matern"}, "Did you mean 'matern"),
        ({"base_kernel": ["rbf"] * 3}, "3 kernels, but there are 2 levels"),
        ({"base_kernel": RBFKernel(ard_num_dims=2), "dim": 1}, "ard_num_dims"),
        ({"subspace_guess": [1, 0]}, "a row for each of the 3 inputs"),
        ({"subspace_guess": [[1, 2], [1, 2], [0, 0]]}, "must be independent"),
        ({"device": "gpu"}, "Bad value 'gpu' for 'device'"),
        ({"device": "meta"}, "not supported"),
        ({"device": f"cuda:{torch.cuda.device_count()}"}, "not available.* Use the device 'cpu'"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(SettingsError, match=message):
        MultiFidelityGP(**settings).fit(X, Y, LEVELS)


def test_bad_arguments_of_fit():
    with pytest.raises(SettingsError, match="needs the checkpoint"):
        MultiFidelityGP().fit(X, Y, resume=True)
    with pytest.raises(SettingsError, match="start_from must be a fitted"):
        MultiFidelityGP().fit(X, Y, start_from="model.safetensors")
    with pytest.raises(DataError, match="each level once"):
        MultiFidelityGP(fidelity_order=[0, 0]).fit(X, Y)


@pytest.mark.parametrize(
    ("ask", "kind", "message"),
    [
        (lambda m: m.predict(X[:, :2]), DataError, r"shape \(points, 3\)"),
        (lambda m: m.predict(X[0]), DataError, r"X.reshape\(1, -1\)"),
        (lambda m: m.predict(spoilt(X, (2, 1), np.nan)), DataError, "row 2 .* 'chord': NaN"),
        (lambda m: m.predict(pd.DataFrame(X, columns=["span", "cord", "twist"])), DataError, "'chord'.*mean 'cord'"),
        (lambda m: m.predict(X, level=2), SettingsError, "Unknown level 2.*'coarse'"),
        (lambda m: m.predict(X, level=-1), SettingsError, "Unknown level -1"),
        (lambda m: m.predict(X, level="fine"), SettingsError, "must be an index"),
        (lambda m: m.predict_interval(X, coverage=95), SettingsError, "between 0 and 1, such as 0.95, not 95"),
        (lambda m: m.predict_interval(X, coverage=[0.5, 0.9]), SettingsError, "coverage must"),
        (lambda m: m.predict_quantiles(X, [0.0, 0.5]), SettingsError, "quantiles must"),
        (lambda m: m.sample_y(X, 0), SettingsError, "n_samples"),
        (lambda m: m.sample_y(points(10_001)), DataError, "limited to 10,000 points"),
        (lambda m: m.score(X, Y), DataError, "y has 1 columns, but needs 2"),
        (lambda m: m.score(X, X[:, :2], [1, 2]), DataError, "sample_weight"),
        (lambda m: m.score(X, X[:, :2], fidelity=["coarse"] * 42), DataError, "nothing to score"),
        (lambda m: m.score(X, X[:, :2], fidelity=["finer"] * 42), DataError, "unknown level 'finer'"),
        (lambda m: m.to_arviz(), SettingsError, "which output"),
        (lambda m: m.to_arviz("darg"), SettingsError, "Did you mean 'drag'"),
    ],
)
def test_bad_questions(named, ask, kind, message):
    with pytest.raises(kind, match=message):
        ask(named)


def test_a_refused_refit_leaves_the_model_as_it_was(token):
    before = token.predict(X)
    with pytest.raises(DataError):
        token.fit(X[:, :2], Y * np.nan)
    np.testing.assert_array_equal(token.predict(X), before)
