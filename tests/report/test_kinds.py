"""The page and its plots for labels, lacking inputs, standard errors, gradients and curves."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection

from mfgp_embed import MultiFidelityGP, report
from mfgp_embed.analysis import leave_one_out, validate
from mfgp_embed.errors import SettingsError
from tests.report.test_page import Page

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")
SHORT = {"dim": 1, "effort": "quick", "start": "random", "chains": 1, "warmup": 15, "draws": 4, "n_jobs": 1}
EFFECTS = {"steel": 0.0, "iron": 0.1, "<b>$wood$": 3.0}
GRID = np.geomspace(0.01, 1, 12)


def page_of(model, folder, *validations):
    report.write_report(model, folder / "page.html", validations)
    page = Page(folder / "page.html")
    assert not re.search(r"\b(nan|inf|None)\b", page.text)
    return page


def titles(page):
    return [attributes["alt"].rpartition(": ")[0] for tag, attributes in page.tags if tag == "img"]


@pytest.fixture(scope="module")
def labelled():
    """With standard errors in every other run, gradients in six, and no flap at the cheap level."""
    rng, levels = np.random.default_rng(0), np.repeat([0, 1], [18, 12])
    x = pd.DataFrame(rng.random((30, 2)), columns=["span", "flap"]).assign(metal=[*EFFECTS, "steel", "steel"] * 6)
    y = 2 * x["span"] + x["flap"] * levels + x["metal"].map(EFFECTS)
    x.loc[levels == 0, "flap"] = np.nan
    gradients = np.where(np.arange(30)[:, None] >= 24, [2, 1, np.nan], np.nan)
    se = np.where(np.arange(30) % 2, 0.03, np.nan)
    return MultiFidelityGP(**SHORT).fit(x, y.rename("drag"), levels, y_se=se, gradients=gradients)


def curves(count, seed):
    """The first input moves the left half of the curve, and the second the right."""
    x = pd.DataFrame(np.random.default_rng(seed).random((count, 3)), columns=["left", "right", "idle"])
    y = 5 + np.where(GRID < 0.1, x[["left"]], x[["right"]]) * np.linspace(1, 2, len(GRID))
    return x, pd.DataFrame(y, columns=[f"p@{each:.4f}" for each in GRID]).iloc[:, ::-1]


@pytest.fixture(scope="module")
def curved():
    return MultiFidelityGP(**SHORT).fit(*curves(16, 0), curves=["p@*"])


def test_the_page_says_what_the_runs_held(labelled, tmp_path):
    page = page_of(labelled, tmp_path)
    for words in (
        "for “<b>$wood$”.",
        "Level “0” lacks 'flap'",
        "Given for 15 of 30 runs",
        "Their median is 0.03.",
        "Used from 6 of 30 runs",
    ):
        assert words in page.text
    assert "The labels of metal" in titles(page)


def test_each_label_has_its_own_prediction_and_interval(labelled):
    axes = report.plot_labels(labelled).axes[0]
    assert axes.get_yticklabels()[0].get_text() == "<b>$wood$ (6)"
    names = [each.get_text().rpartition(" (")[0] for each in axes.get_yticklabels()]
    data = labelled.fit_.data
    point = {"span": data.x[:, 0].median().item(), "flap": data.x[18:, 1].median().item(), "metal": names}
    mean, _, lower, upper = labelled.predict_interval(pd.DataFrame(point))
    np.testing.assert_allclose(axes.lines[0].get_xdata(), mean)
    np.testing.assert_allclose(np.array(axes.collections[0].get_segments())[..., 0], np.c_[lower, upper])


def test_labels_differ_as_their_effects_do(labelled):
    axes = report.plot_labels(labelled).axes[1]
    effects, found = np.array([EFFECTS[each.get_text()] for each in axes.get_xticklabels()]), axes.collections[0]
    np.testing.assert_allclose(
        found.get_array() / found.get_array().max(), abs(effects[:, None] - effects) / 3, atol=0.1
    )


def test_only_runs_with_a_standard_error_have_a_bar_and_only_numbers_have_an_effect(labelled):
    lines = report.plot_response(labelled).findobj(LineCollection)
    bars = [each.get_segments() for each in lines if each.get_segments()]
    np.testing.assert_allclose(np.ptp(np.concatenate(bars)[..., 1], axis=1), np.full(15, 4 * 0.03))
    assert {axes.get_xlabel() for axes in report.plot_effects(labelled).axes} == {"span", "flap"}


def test_an_input_that_the_commonest_label_does_not_have_is_drawn_without_effect():
    x = pd.DataFrame(np.random.default_rng(0).random((15, 2)), columns=["span", "flap"])
    x = x.assign(kind=["plain", "plain", "flapped"] * 5, flap=x["flap"][2::3])
    model = MultiFidelityGP(**SHORT | {"warmup": 1}).fit(x, x["span"] + x["flap"].fillna(0))
    changes = {axes.get_xlabel(): np.ptp(axes.lines[0].get_ydata()) for axes in report.plot_effects(model).axes}
    assert changes["flap"] < 1e-9 < changes["span"]


def test_a_model_of_labels_alone_has_a_page(tmp_path):
    x = pd.DataFrame({"metal": [*EFFECTS] * 4, "mesh": np.repeat(["hex", "tet"], 6)})
    model = MultiFidelityGP(**SHORT | {"warmup": 2}).fit(x, x["metal"].map(EFFECTS) + (x["mesh"] == "hex"))
    found = titles(page_of(model, tmp_path))
    assert {"Predicted and observed", "The labels of metal", "The labels of mesh"} <= set(found)
    assert "Along the first direction" not in found
    for plot in (report.plot_response, report.plot_effects):
        with pytest.raises(SettingsError, match="Use plot_labels"):
            plot(model)
    with pytest.raises(SettingsError, match="Did you mean 'mesh'"):
        report.plot_labels(model, input="mesch")
    with pytest.raises(SettingsError, match="needs a model with a curve"):
        report.plot_activity(model)


def test_a_model_of_one_curve_has_a_page(curved, tmp_path):
    page = page_of(curved, tmp_path)
    assert titles(page)[:3] == ["Predicted and observed", "The runs", "Which inputs matter where"]
    assert "2 basis functions for 12 columns" in page.text
    assert "16 runs, each left out in turn" in page.text


def test_held_out_curves_are_drawn_along_their_coordinates_from_best_to_worst(curved):
    x, y = curves(5, 1)
    y.iloc[3] += 1
    figure = report.plot_curves(validate(curved, x, y), curved)
    predicted, observed = figure.axes[4].lines
    assert figure.axes[4].get_xscale() == "log"
    np.testing.assert_allclose(observed.get_xdata(), GRID, atol=1e-4)
    np.testing.assert_allclose(observed.get_ydata(), y.iloc[3, ::-1])
    np.testing.assert_allclose(predicted.get_ydata(), curved.predict(x)[3, ::-1])
    np.testing.assert_allclose(figure.axes[5].lines[1].get_ydata(), (y.iloc[3] - y.mean())[::-1])
    assert len(report.plot_parity(leave_one_out(curved), model=curved).axes) == 1


def test_each_input_matters_where_it_acts(curved):
    axes = report.plot_activity(curved, inputs=2).axes[0]
    shares = dict(
        zip((each.get_text() for each in axes.get_yticklabels()), axes.collections[0].get_array(), strict=True)
    )
    np.testing.assert_allclose(shares["left"], 100 * (GRID < 0.1), atol=5)
    np.testing.assert_allclose(shares["right"], 100 * (GRID > 0.1), atol=5)
