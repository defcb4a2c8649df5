"""A sum of curved effects of more inputs than an embedding can hold."""

import numpy as np
import pytest

from tests.surrogate.cases import error, fit

X, NEW = np.split(np.random.default_rng(0).random((130, 10)), [70])


def truth(x):
    return np.sin(4 * x + np.arange(10)).sum(1)


def has_main_effects(model):
    return "main_effect_amplitude" in model.to_arviz().posterior


@pytest.fixture(scope="module")
def additive():
    return fit(X, truth(X))


def test_they_are_added_where_they_pay_and_not_elsewhere(additive, model):
    assert (has_main_effects(additive), has_main_effects(model)) == (True, False)
    without = fit(X, truth(X), main_effects=False)
    assert error(additive.predict(NEW), truth(NEW)) < 0.5 * error(without.predict(NEW), truth(NEW))


@pytest.mark.parametrize(("settings", "kept"), [({}, True), ({"main_effects": False}, False)])
def test_a_warm_start_keeps_them_unless_they_are_switched_off(additive, settings, kept):
    again = fit(X[1:], truth(X[1:]), arguments={"start_from": additive}, warmup=0, draws=2, **settings)
    assert has_main_effects(again) == kept
