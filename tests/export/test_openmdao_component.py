"""The OpenMDAO component, in real problems."""

import sys
from dataclasses import replace

import numpy as np
import openmdao.api as om
import pytest
from openmdao.utils.assert_utils import assert_check_partials

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import DataError, MissingExtraError, SettingsError
from tests.surrogate import every_kind
from tests.surrogate.cases import TOKEN, fit, table
from tests.surrogate.formats import make_format_2


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """OpenMDAO makes a folder for each problem in the working folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPENMDAO_WORKDIR", str(tmp_path))


def problem(component):
    found = om.Problem(reports=False)
    found.model.add_subsystem("surrogate", component, promotes=["*"])
    return found


def solved(component, values):
    found = problem(component).setup()
    for name, value in values.items():
        found.set_val(component.variables[name], value)
    found.run_model()
    return found


def check_partials(found):
    """Against central differences, whose step is large enough that the predictions' rounding does not matter."""
    checked = found.check_partials(out_stream=None, form="central", step=1e-4)
    assert_check_partials(checked, atol=1e-4, rtol=1e-4)
    assert any(np.abs(each["J_fd"]).max() > 0.01 for each in checked["surrogate"].values())


@pytest.mark.parametrize("options", [{}, {"sd": True, "noise": True}, {"sd": True, "level": 0}])
def test_values_and_partials_under_transforms(options):
    model = MultiFidelityGP.load(make_format_2.FOLDER / "logarithms.safetensors")
    x = model.fit_.data.x.numpy()[:6].reshape(2, 3, -1).mean(0)
    found = solved(model.to_openmdao(vec_size=3, **options), dict(zip(model.input_names_, x.T, strict=True)))
    mean, sd = model.predict(x, return_std=True, level=options.get("level"), noise="noise" in options)
    np.testing.assert_allclose(found["y"], mean)
    if options:
        np.testing.assert_allclose(found["y_sd"], sd)
    check_partials(found)


@pytest.mark.parametrize("points", [1, 2])
def test_labels_and_a_curve(points):
    model, x = every_kind.fitted(), every_kind.designs(3).tail(points)
    component = model.to_openmdao(sd=True, vec_size=points)
    assert component.variables == {"span [m]": "span _m_", "metal": "metal", "gap": "gap", "drag": "drag", "Cp@*": "Cp"}
    found = solved(component, x.to_dict("list"))
    for suffix, expected in zip(("", "_sd"), model.predict(x, return_std=True), strict=True):
        assert found[f"Cp{suffix}"].shape == ((4,) if points == 1 else (2, 4))
        np.testing.assert_allclose(found[f"Cp{suffix}"], expected[:, [0, 2, 3, 4]].squeeze())
        np.testing.assert_allclose(found[f"drag{suffix}"], expected[:, 1])
    check_partials(found)


def test_a_level_has_only_its_own_inputs_and_one_label_serves_all_points():
    model, x = every_kind.fitted(), every_kind.designs(3).assign(metal="tin")
    component = model.to_openmdao(level=0, vec_size=3)
    assert "gap" not in component.variables
    found = solved(component, {"span [m]": x["span [m]"].to_numpy(), "metal": "tin"})
    np.testing.assert_allclose(found["drag"], model.predict(x, level=0)[:, 1])
    check_partials(found)
    with pytest.raises(DataError, match="'metal' has 2 labels"):
        solved(model.to_openmdao(vec_size=3), {"metal": ["tin", "steel"]})


def test_a_driver_finds_the_constrained_optimum_of_the_true_function():
    """The least (a - 0.3)^2 + (b + 0.2)^2 with a + b >= 0.5 is at (0.5, 0)."""
    x = np.random.default_rng(0).uniform(-1, 1, (30, 2))
    y = np.c_[((x - [0.3, -0.2]) ** 2).sum(1), x.sum(1)]
    found = problem(fit(x, y, base=TOKEN, method="map", output_transform="none").to_openmdao())
    found.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    for name in "x0", "x1":
        found.model.add_design_var(name, lower=-1, upper=1)
    found.model.add_objective("y0")
    found.model.add_constraint("y1", lower=0.5)
    assert found.setup().run_driver().success
    np.testing.assert_allclose([found["x0"][0], found["x1"][0]], [0.5, 0], atol=0.02)


def renamed(inputs, outputs):
    model = MultiFidelityGP.load(make_format_2.FOLDER / "paper.safetensors")
    model.fit_.data.input_names[:], model.fit_.data.output_names[:] = inputs, outputs
    object.__setattr__(model.fit_.outputs[0], "name", outputs[0])
    return model.from_fit(model.fit_)


def test_names_that_openmdao_forbids_or_that_clash():
    component = renamed(["a.b", "a_b", "L/D_sd"], ["L/D"]).to_openmdao(sd=True)
    assert component.variables == {"a.b": "a_b_2", "a_b": "a_b", "L/D_sd": "L/D_sd", "L/D": "L/D"}
    assert component.sd_variables == {"L/D": "L/D_sd_2"}
    assert solved(component, {})["L/D_sd_2"] > 0
    with pytest.raises(SettingsError, match="both called 'a'"):
        renamed(["a", "b", "c"], ["a"]).to_openmdao()


@pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.UnitsWarning")
def test_a_temperatures_standard_deviation_gets_no_offset(token):
    found = problem(token.to_openmdao(sd=True, units={"y": "K"}))
    found.model.add_subsystem("limit", om.ExecComp("hot = y + 2 * y_sd", units="degC"), promotes=["*"])
    found.setup().run_model()
    mean, sd = token.predict([[found.get_val(name).item() for name in token.input_names_]], return_std=True)
    assert found.get_val("hot") == pytest.approx(mean + 2 * sd - 273.15)


def test_units(token):
    found = problem(token.to_openmdao(units={"x0": "m", "y": "kN"})).setup()
    found.set_val("x0", 50, units="cm")
    found.run_model()
    [expected] = token.predict([[0.5, *table()[0].mean(0)[1:]]])
    assert found.get_val("y", units="N") == pytest.approx(1000 * expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"vec_size": 0}, "vec_size"), ({"noise": True}, "needs sd=True"), ({"units": {"x00": "m"}}, "mean 'x0'")],
)
def test_bad_arguments(token, options, message):
    with pytest.raises(SettingsError, match=message):
        token.to_openmdao(**options)


def test_the_missing_extra_is_named(token, monkeypatch):
    monkeypatch.setitem(sys.modules, "openmdao", None)
    with pytest.raises(MissingExtraError, match=r"\.\[openmdao\]"):
        token.to_openmdao()


def test_a_curve_has_the_unit_that_its_columns_state():
    fit = every_kind.fitted().fit_
    stated = replace(fit, data=replace(fit.data, units=dict.fromkeys(every_kind.CURVE, "kPa")))
    found = solved(MultiFidelityGP.from_fit(stated).to_openmdao(), {})
    np.testing.assert_allclose(found.get_val("Cp", units="Pa"), 1000 * found["Cp"])
