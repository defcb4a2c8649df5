"""Gradients that come with the runs."""

import numpy as np
import pytest
import torch

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.gp.runs import Runs
from mfgp_embed.surrogate.gradient_check import find_contradiction
from tests.surrogate.cases import LINEAR, TOKEN, angle, error, fit, power_law, same_draws

UNITS = np.logspace(-2, 2, 12)
DIRECTION = np.random.default_rng(5).normal(size=12) / 3 / UNITS


def ridge(count, seed=0, level=1):
    """Inputs in very different units, values and gradients."""
    x = np.random.default_rng(seed).uniform(-1, 1, (count, 12)) * UNITS
    z, size = x @ DIRECTION, 1 + np.broadcast_to(level, count)
    return x, size * np.sin(2 * z), np.outer(2 * size * np.cos(2 * z), DIRECTION)


def test_few_runs_with_some_gradients_find_the_direction(tmp_path):
    """There are fewer runs than inputs at each level, so the values alone could not."""
    levels = np.repeat([0, 1], [10, 4])
    x, y, gradients = ridge(14, level=levels)
    gradients[8:12] = gradients[0, :6] = np.nan
    fit(x, y, levels, arguments={"gradients": gradients}, **LINEAR).save(tmp_path)
    model, (new, truth, _) = MultiFidelityGP.load(tmp_path), ridge(50, 1)
    assert angle(model.subspace_[:, 0] * UNITS, DIRECTION * UNITS) < 2
    assert error(model.predict(new), truth) < 0.1
    assert error(model.predict_gradient(x[-2:]) * UNITS, gradients[-2:] * UNITS) < 0.05
    used = model.summary()["outputs"]["y"]["gradients"]
    assert (used["runs"], used["slopes"]) == (10, 9 * 12 + 6)


def test_gradients_go_through_the_transforms():
    (x, y), (new, truth) = power_law(6), power_law(30, 1)
    gradients = np.column_stack([1.5 * y / x["speed"], -y / x["size"], 0 * y])
    model = fit(x, y, arguments={"gradients": gradients}, output_transform="log", log_inputs=["speed", "size"])
    assert error(np.log(model.predict(new)), np.log(truth)) < 0.02


def test_gradients_that_contradict_the_values_are_named_and_left_out():
    x, y, gradients = ridge(25)
    with pytest.warns(DataWarning, match=r"gradients of 'y' contradict its values.* -\d.*Check their sign"):
        model = fit(x, y, base=TOKEN, arguments={"gradients": -gradients})
    assert same_draws(model, fit(x, y, base=TOKEN))


def contradiction(seed, factors=1.0, frequency=1.0, count=30):
    random = np.random.default_rng(seed)
    x, weights = random.uniform(-1, 1, (count, 5)), np.array([1, 0.8, 0.6, -0.5, 0.3]) * frequency
    y = np.sin(x @ weights) + 0.3 * x[:, 0] * x[:, 1] + 0.02 * random.normal(size=count)
    gradients = np.outer(np.cos(x @ weights), weights) + 0.3 * np.pad(x[:, [1, 0]], ((0, 0), (0, 3)))
    gradients *= factors * (1 + 0.1 * random.normal(size=x.shape))
    runs = Runs(torch.tensor(x), torch.tensor(y), torch.zeros(count).long())
    return find_contradiction(runs, torch.tensor(gradients), torch.ones(5).double())


@pytest.mark.parametrize(
    ("factors", "column", "mend"),
    [
        (-1.0, None, -1),
        (1000.0, None, 1e-3),
        (0.01, None, 100),
        ([1, -1, 1, 1, 1], 1, -1),
        ([1, 1, 1, 57.3, 1], 3, 1 / 57.3),
        ([np.pi / 180, 1, 1, 1, 1], 0, 57.3),
        ([-1, -1, -1, np.nan, np.nan], None, -1),
    ],
)
def test_a_wrong_sign_or_unit_is_found(factors, column, mend):
    for seed in range(5):
        found = contradiction(seed, np.array(factors))
        assert found == (column, pytest.approx(mend, rel=0.3))


@pytest.mark.parametrize("count", [6, 12, 40])
def test_sound_gradients_pass_however_rough_the_function(count):
    assert not any(contradiction(seed, 1.0, frequency, count) for seed in range(25) for frequency in (1, 2, 4, 10))


@pytest.mark.parametrize("count", [6, 12, 40])
def test_sound_gradients_of_a_power_law_pass(count):
    for seed in range(25):
        x, y = (torch.tensor(each.to_numpy()) for each in power_law(count, seed))
        gradients = y[:, None] * x.new_tensor([1.5, -1, 0]) / x
        assert not find_contradiction(Runs(x, y, torch.zeros(count).long()), gradients, 1 / x.std(0))


def test_gradients_of_the_wrong_shape_are_refused():
    x, y, gradients = ridge(8)
    with pytest.raises(DataError, match=r"shape \(8, 12\), as predict_gradient returns"):
        fit(x, y, arguments={"gradients": gradients.T})
    with pytest.raises(DataError, match=r"gradients, row 0 .*inf"):
        fit(x, y, arguments={"gradients": gradients * np.inf})
