"""Each part of the default model can be switched off, and a fit can start from one with other parts."""

import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import SettingsError
from tests.surrogate.cases import LINEAR, TOKEN, error, fit, points, table, truth
from tests.surrogate.formats.make_format_1 import FOLDER
from tests.surrogate.formats.make_format_1 import table as table_of

pytestmark = pytest.mark.slow

BRIEF = TOKEN | {"embedding": True, "dim": 1, "start": "random", "main_effects": True, "level_relevance": True}
PARTS = {
    "main_effects": "main_effect_amplitude",
    "level_relevance": "level_relevance",
    "output_transform": "output_power",
    "input_transform": "input_power",
    "noise_model": "outlier",
}


def parts(model):
    return set(PARTS.values()) & set(model.to_arviz().posterior.data_vars)


@pytest.mark.parametrize("name", PARTS)
def test_a_switch_removes_its_own_part_only(name):
    assert parts(fit(*table((10, 6)), BRIEF, **{name: LINEAR[name]})) == set(PARTS.values()) - {PARTS[name]}


@pytest.mark.parametrize("settings", [{"rho": 2.0}, {"subspace_guess": [1, 1, 0]}])
def test_a_setting_that_speaks_of_raw_values_turns_the_transforms_and_the_link_off(settings):
    model = fit(*table((10, 6)), BRIEF, link="auto", **settings)
    assert not parts(model) & {"input_power", "output_power"}
    assert model.summary()["outputs"]["y"]["link"] == "linear"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"output_transform": "log", "rho": 1.0}, "cannot go with output_transform='log'"),
        ({"output_transform": "log", "rho": "linear"}, "cannot go with output_transform='log'"),
        ({"log_inputs": "x0", "subspace_guess": [1, 0, 0]}, "cannot go with 'log_inputs'"),
        ({"link": "nonlinear", "rho": 1.0}, "needs rho='learn'"),
        ({"link": "nonlinear", "method": "map"}, "need method='mcmc'"),
        ({"noise_model": "heavy", "method": "paper"}, "need method='mcmc'"),
        ({"effort": "thorogh"}, "Did you mean 'thorough'"),
        ({"vectorize": "sometimes"}, "Bad value 'sometimes' for 'vectorize'"),
    ],
)
def test_settings_that_conflict(settings, message):
    with pytest.raises(SettingsError, match=message):
        MultiFidelityGP(**settings).fit(*table())


def refit(earlier, runs=None, **settings):
    return fit(*runs or table(), arguments={"start_from": earlier}, warmup=5, draws=4, **settings)


def test_a_start_from_a_chosen_dimension():
    chosen = fit(*table(), dim="auto", max_dim=2)
    for dim in ("auto", 1, 2):
        again = refit(chosen, dim=dim, max_dim=2)
        assert again.dim_ == (1 if dim == "auto" else dim)
        assert error(again.predict(points()), truth(points())) < 0.1
    with pytest.raises(SettingsError, match="another dimension"):
        refit(chosen, dim=3)


def test_a_start_from_a_fit_with_other_parts(model, linear):
    for earlier, settings in ((model, LINEAR), (linear, {})):
        assert error(refit(earlier, **settings).predict(points()), truth(points())) < 0.1


@pytest.mark.parametrize("dim", ["auto", 2])
def test_a_start_from_format_1(dim):
    earlier = MultiFidelityGP.load(FOLDER / "three_levels_with_a_nugget.safetensors")
    x, y, levels = runs = table_of("three_levels_with_a_nugget")
    again = refit(earlier, runs, dim=dim, main_effects=True, level_relevance=True)
    assert (again.dim_, parts(again)) == (2, set(PARTS.values()))
    assert error(again.predict(x[levels == 2]), y[levels == 2]) < 0.1
