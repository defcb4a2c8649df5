"""Directions, activity and Sobol' indices, on functions for which they are known."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import directions, pick_freeze, sobol_indices
from mfgp_embed.errors import DataWarning, SettingsError
from tests.analysis.cases import POINT
from tests.surrogate.cases import TOKEN

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ConvergenceWarning")]
pytestmark.append(pytest.mark.filterwarnings("ignore::mfgp_embed.errors.OverfittingWarning"))
UNITS = pd.Series({"a": 1.0, "b": 1000.0, "c": 0.01, "idle": 1.0})


def fit(rows, function, **settings):
    u = 2 * stats.qmc.LatinHypercube(4, rng=0).random(rows) - 1
    u[:2] = [[-1], [1]]  # so that the runs' range is the cube
    model = MultiFidelityGP(**{"effort": "quick", "chains": 1, "n_jobs": 1} | settings)
    return model.fit(pd.DataFrame(u, columns=UNITS.index) * UNITS, pd.Series(50 + function(*u.T), name="f"))


def interacting(a, b, c, _):
    """On [-1, 1], the terms' variances are 4/3, 1/3 and 1."""
    return 2 * a + b + 3 * a * c


@pytest.fixture(scope="module")
def known():
    return fit(60, interacting, **POINT)


@pytest.fixture(scope="module")
def ridge():
    return fit(40, lambda a, b, c, _: np.sin(0.8 * a - 0.6 * b), embedding=False, link="linear", warmup=10, draws=8)


def test_the_estimators_give_the_indices_of_ishigamis_function():
    rows = 2**13
    a, b = torch.tensor(np.pi * (2 * stats.qmc.Sobol(6, rng=0).random(rows) - 1)).chunk(2, 1)
    design, every = pick_freeze.SobolDesign(a, b, torch.eye(3, dtype=torch.bool)), np.arange(rows)
    x, y, z = design.points(every).numpy().T
    values = np.sin(x) * (1 + 0.1 * z**4) + 7 * np.sin(y) ** 2
    expected = [[0.3139, 0.4424, 0.0], [0.5576, 0.4424, 0.2437]]
    # Plain Monte Carlo would have a standard error of about this.
    found = pick_freeze._indices(design.moments(values[None, :, None], every), np.ones((1, 1, 1)))
    np.testing.assert_allclose(found.reshape(2, 3), expected, atol=rows**-0.5)


def test_sobol_indices_of_a_fit_are_the_known_ones(known):
    table = sobol_indices(known, samples=128).loc["f"]
    assert list(table.index) == ["a", "c", "b", "idle"]
    for name, expected in {"first_order": [4 / 8, 0, 1 / 8, 0], "total": [7 / 8, 3 / 8, 1 / 8, 0]}.items():
        np.testing.assert_allclose(table[name], expected, atol=2 * (32 * 128) ** -0.5)
        assert (table[f"{name}_upper"] - table[f"{name}_lower"]).max() < 0.1


def test_sobol_indices_follow_the_given_distributions(known):
    """With a at 1/3, the function is b + c and a constant."""
    inputs = {"a": 1 / 3, "idle": 0, "b": stats.uniform(-500, 1000), "c": stats.uniform(-0.01, 0.02)}
    table = sobol_indices(known, inputs, samples=128).loc["f"]
    assert list(table.index) == ["c", "b"]
    np.testing.assert_allclose(table[["first_order", "total"]].T, [[0.8, 0.2]] * 2, atol=2 * (32 * 128) ** -0.5)
    alone = sobol_indices(known, inputs | {"b": 0}, samples=16)
    np.testing.assert_allclose(alone[["first_order", "total"]], 1, atol=2 * (32 * 16) ** -0.5)


def test_a_group_counts_as_one_input(known):
    table = sobol_indices(known, groups={"pair": ["A", "c*"]}, samples=64).loc["f"]
    assert list(table.index) == ["pair", "b", "idle"]
    np.testing.assert_allclose(table[["first_order", "total"]].T, [[7 / 8, 1 / 8, 0]] * 2, atol=2 * (32 * 64) ** -0.5)
    with pytest.raises(SettingsError, match="'a' is in the groups 'pair' and 'one'"):
        sobol_indices(known, groups={"pair": ["a", "c"], "one": "a"})


def test_shapley_effects_halve_an_interaction(known):
    table = sobol_indices(known, shapley=True, samples=128).loc["f", "shapley"]
    expected = {"a": 4 / 8 + 3 / 16, "c": 3 / 16, "b": 1 / 8, "idle": 0}
    assert table.to_dict() == pytest.approx(expected, abs=2 * (32 * 128) ** -0.5)


def test_correlated_inputs_have_shapley_effects_and_no_sobol_indices(known):
    """The function is b + c. The idle input has half of the share of b that it explains (Iooss and Prieur, 2019)."""
    inputs = {"a": 1 / 3, "b": stats.norm(0, 300), "c": stats.norm(0, 0.003), "idle": stats.norm(0, 0.3)}
    inputs["correlations"], lent = [["b", "idle", 0.8]], (2 * np.sin(np.pi * 0.8 / 6)) ** 2 / 4
    table = sobol_indices(known, inputs, samples=128).loc["f", "shapley"]
    assert table.to_dict() == pytest.approx({"c": 0.5, "b": 0.5 - lent, "idle": lent}, abs=2 * (32 * 128) ** -0.5)
    together = sobol_indices(known, inputs, groups={"pair": ["b", "idle"]}, samples=16)
    np.testing.assert_allclose(together["total"], 0.5, atol=2 * (32 * 16) ** -0.5)


def test_sobol_intervals_carry_the_process_own_variance(known):
    """One draw has one mean, so any width beyond the Monte Carlo error comes from its conditional variance."""
    vague = fit(7, interacting, **POINT)
    tables = [sobol_indices(model, samples=128).loc["f"].loc["a"] for model in (vague, known)]
    wide, narrow = (table["total_upper"] - table["total_lower"] for table in tables)
    assert wide > 3 * narrow


def test_directions_are_in_standardised_and_in_raw_inputs(ridge):
    found = directions(ridge, 1)
    loadings = found.loadings.loc["f", 1]
    np.testing.assert_allclose(loadings["loading"], [0.8, -0.6, 0, 0], atol=0.05)
    np.testing.assert_allclose(loadings["raw_loading"], ridge.subspace_[:, 0])
    assert loadings.loc["a", "loading_lower"] < loadings.loc["a", "loading_upper"] < 0.9
    assert found.shares.loc[("f", 1), "share_lower"] > 0.95
    activity = found.activity.loc["f", "activity"]
    assert list(activity.index[:2]) == ["a", "b"]
    np.testing.assert_allclose(activity, [0.64, 0.36, 0, 0], atol=0.08)
    assert list(directions(ridge, 3).shares.loc["f"].index) == [1, 2, 3]


def test_one_draw_gives_directions_no_interval(known):
    found = directions(known)
    assert found.loadings["loading"].notna().all()
    assert found.loadings["loading_lower"].isna().all()


def test_bad_arguments_are_explained(ridge):
    with pytest.raises(SettingsError, match="count must be a whole number from 1 to 4"):
        directions(ridge, 5)
    with pytest.raises(SettingsError, match="samples must be a whole number from 16"):
        sobol_indices(ridge, samples=10)
    with pytest.raises(SettingsError, match="'a' is in the table of samples"):
        sobol_indices(ridge, {"samples": {"a": [0, 1]}, "b": [0, 1, 2], "c": 0, "idle": 0}, groups={"pair": ["a", "b"]})
    with pytest.raises(SettingsError, match="given by name"):
        sobol_indices(ridge, np.zeros((5, 4)))


@pytest.mark.parametrize("constant", [0, 1])
def test_no_input_is_ranked_for_a_level_that_does_not_vary(constant):
    x, levels = np.random.default_rng(0).random((16, 2)), np.arange(16) // 10
    with pytest.warns(DataWarning, match=f"is constant, at 3, in all .* runs of level {constant}"):
        model = MultiFidelityGP(**TOKEN).fit(x, np.where(levels == constant, 3, x[:, 0]), levels)
    with pytest.warns(DataWarning, match="'y' does not vary") as caught:
        assert sobol_indices(model, samples=16, level=constant).isna().all(axis=None)
    assert caught[0].filename == __file__
    assert sobol_indices(model, samples=16, level=1 - constant).loc[("y", "x0"), "total"] > 0.9
    with pytest.warns(DataWarning, match="'y' does not vary") if constant else nullcontext():
        tables = vars(directions(model)).values()
    assert [table.isna().all(axis=None) for table in tables] == [bool(constant)] * 3
