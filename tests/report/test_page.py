"""The page and its plots, for every kind of model, and in a browser."""

import base64
import os
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.text import Text

from mfgp_embed import MultiFidelityGP, report
from mfgp_embed.analysis import directions, validate
from mfgp_embed.errors import SettingsError
from mfgp_embed.report.accuracy import FLATTERY
from tests.surrogate.formats.make_format_1 import FOLDER

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")
NAMES = ["cost $_{a$", "<b>chord</b> & co", "_翼弦\x07"]
OUTPUT = "$L/D$ <i>"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))
        sources = [attributes["src"] for tag, attributes in self.tags if tag == "img"]
        self.images = [ElementTree.fromstring(base64.b64decode(source.split(",")[1])) for source in sources]

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def runs(rows, inputs=3, seed=0):
    x = np.random.default_rng(seed).standard_normal((rows, inputs))
    return x, 10 + x[:, 0] + 0.3 * np.sin(x[:, -1])


def fit(x, y, levels=None, **settings):
    quick = {"dim": 1, "effort": "quick", "start": "random", "chains": 1, "warmup": 2, "draws": 8, "n_jobs": 1}
    return MultiFidelityGP(**quick | {"link": "linear", "noise_model": "gaussian"} | settings).fit(x, y, levels)


@pytest.fixture(scope="module")
def named():
    x, y = runs(24)
    y = pd.DataFrame({OUTPUT: y, "second": x[:, 1]})
    model = fit(pd.DataFrame(x, columns=NAMES), y, np.arange(24) // 16, dim=2)
    x, y = runs(12, seed=1)
    return model, validate(model, x, np.column_stack([y, x[:, 1]]), expensive_only=False)


@pytest.fixture(scope="module")
def path(named, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    report.write_report(named[0], path, named[1])
    return path


def test_the_page_opens_with_the_verdict_and_needs_nothing_else(path):
    page = Page(path)
    tags = [tag for tag, _ in page.tags]
    assert tags.index("dl") < tags.index("img")
    assert len(page.images) == 2 * 8
    assert re.search(r"Accuracy\s+[^.]*On 12 held-out runs", page.text)
    assert re.search(r"Cheap runs\s+[^.]*(\(estimated\) On 8 runs|no weight)", page.text)
    assert not {"script", "link", "iframe"} & set(tags)
    targets = [value for _, attributes in page.tags for key, value in attributes.items() if key in ("src", "href")]
    assert all(target.startswith(("data:", "#")) for target in targets)
    assert not re.search(r"url\(|@import", page.text)


def test_each_output_has_a_row_before_its_verdict(named, path):
    overview = Page(path).text.partition("Verdict")[0]
    for name, scores in named[1].scores.xs("surrogate", level="fit").iterrows():
        figures = r"\s*".join(re.escape(f"{scores[key]:.3g}") for key in ("rmse", "worst_under", "worst_over"))
        assert re.search(rf"{re.escape(name)}.*{figures}\s*(More|Runs)", overview.replace("\N{MINUS SIGN}", "-"), re.S)


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("mfgp_embed.report.page.cards", lambda *_: [])


@pytest.mark.usefixtures("no_plots")
def test_the_page_says_where_the_runs_say_little(tmp_path):
    x, y = runs(40, 2)
    x = np.c_[x, x.sum(1)]
    report.write_report(fit(x, y, (x[:, 0] < np.sort(x[:, 0])[10]) * 1).fit_, tmp_path / "page.html")
    text = Page(tmp_path / "page.html").text
    assert "Runs at level “1” over the whole range of x0" in text
    assert "'x0', 'x1', 'x2' are tied together" in text


def test_names_stay_text(path):
    page = Page(path)
    assert all(name in page.text for name in [*NAMES, OUTPUT])
    assert "i" not in [tag for tag, _ in page.tags]
    drawn = {text.text for image in page.images for text in image.iter("{http://www.w3.org/2000/svg}text")}
    assert {OUTPUT, NAMES[0], NAMES[1], "_翼弦\\x07"} <= drawn


@pytest.mark.filterwarnings("ignore:Glyph")
def test_each_plot_is_a_figure_that_leaves_matplotlib_alone(named, tmp_path):
    model, validation = named
    settings = dict(matplotlib.rcParams.copy().items())
    for kind in ("dimension", "effects", "loadings", "parity", "response", "rho", "surface", "traces"):
        name = f"plot_{kind}"
        figure = getattr(report, name)(validation if name == "plot_parity" else model, OUTPUT)
        assert isinstance(figure, Figure)
        assert figure.canvas.manager is None
        figure.savefig(tmp_path / "plot.png", dpi=30)  # outside the style, where the first name is bad mathematics
    assert dict(matplotlib.rcParams.copy().items()) == settings


def test_plots_show_the_runs_and_predictions_in_the_users_units():
    x, _ = runs(20, inputs=1)
    model = fit(1000 * x, 7 + 2 * x[:, 0], input_transform="none")
    curve, marks, _ = report.plot_response(model).axes[0].lines
    np.testing.assert_allclose(np.sort(marks.get_ydata()), np.sort(7 + 2 * x[:, 0]))
    to_input = np.polynomial.Polynomial.fit(marks.get_xdata(), 500 * (marks.get_ydata() - 7), 1)
    np.testing.assert_allclose(curve.get_ydata(), model.predict(to_input(curve.get_xdata())[:, None]), rtol=1e-6)


def test_the_surface_has_its_directions_on_the_right_axes():
    x, _ = runs(30, inputs=2)
    filled = report.plot_surface(fit(x, 3 * x[:, 0], start="data", method="map")).axes[0].collections[0]
    bands = [path.vertices.mean(0) for path in filled.get_paths() if len(path.vertices)]
    assert (np.diff(bands, axis=0)[:, 0] > 0).all()


@pytest.mark.parametrize(
    ("inputs", "levels", "settings", "images", "words"),
    [
        (1, 1, {}, 6, "All runs are of one level"),
        (3, 3, {"dim": "auto", "max_dim": 2, "draws": 2}, 8, "The fit chose the number"),
        (3, 2, {"method": "map", "rho": 1.5}, 7, "A point estimate"),
        (6, 2, {"embedding": False, "draws": 2}, 8, "No embedding was fitted"),
    ],
)
def test_every_kind_of_model_has_a_page(inputs, levels, settings, images, words, tmp_path):
    (x, y), level = runs(18, inputs), np.arange(18) % levels
    report.write_report(fit(x, y * 1000.0**level, level, **settings), tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert len(page.images) == images
    assert words in page.text
    assert f"On {18 // levels} runs, each left out in turn" in page.text
    assert (FLATTERY in page.text) == (settings.get("method") != "map")
    assert not re.search(r"\b(nan|inf)\b", page.text)


@pytest.mark.usefixtures("no_plots")
def test_two_runs_are_too_few_for_an_estimate(tmp_path):
    report.write_report(fit(*runs(10, 1), np.arange(10) // 8, draws=1), tmp_path / "page.html")
    assert "Accuracy is unmeasured" in Page(tmp_path / "page.html").text


def test_a_constant_output_has_a_page(tmp_path):
    x, _ = runs(8)
    model = fit(x, np.full(8, 3.0))
    report.write_report(model, tmp_path / "page.html", validate(model, x + 0.1, np.full(8, 3.0)))
    text = Page(tmp_path / "page.html").text
    assert "their values have no spread" in text
    assert "It does not vary" in text
    assert not set(model.input_names_) & set(re.findall(r"\w+", text))
    for plot in (report.plot_loadings, report.plot_effects, report.plot_dimension):
        with pytest.raises(SettingsError, match="'y' does not vary"):
            plot(model)


@pytest.mark.parametrize(
    ("kind", "words", "axis"),
    [
        ("dropped_level", "Rho is 0. It was set to 0 above the runs that were left out.", None),
        ("several_outputs", "Too short to check", "predictive score"),
        ("named_columns", "Not converged", None),
        ("map", "A point estimate", "BIC"),
    ],
)
def test_models_of_format_1_have_a_page(kind, words, axis, tmp_path):
    model = MultiFidelityGP.load(FOLDER / f"{kind}.safetensors")
    report.write_report(model, tmp_path / "page.html")
    assert words in Page(tmp_path / "page.html").text
    if axis:
        axes, rows = report.plot_dimension(model, 0).axes[1], model.fit_.output(0).notes["dimensions"]
        assert axes.get_ylabel() == axis
        assert list(axes.lines[0].get_ydata()) == [row["bic" if axis == "BIC" else "score"] for row in rows]


def test_the_dimensions_are_shown_by_the_posterior_s_support():
    model = fit(*runs(18), dim="auto", max_dim=3)
    axes, rows = report.plot_dimension(model).axes[1], model.summary()["outputs"]["y"]["dimensions"]
    heights = list(axes.lines[0].get_ydata())
    assert axes.get_ylabel() == "posterior support"
    assert heights == pytest.approx([row["score"] for row in rows])
    assert (sum(heights), np.argmax(heights) + 1) == (pytest.approx(1), model.dim_)


def test_85_inputs_stay_readable():
    x, y = runs(20, 85)
    model = fit(pd.DataFrame(x, columns=[f"SECTION_{k}_MAXIMUM_CAMBER_PCT" for k in range(85)]), y)
    figure = report.plot_loadings(model)
    figure.draw_without_rendering()
    labels = figure.axes[0].get_yticklabels()
    assert labels[0].get_text()[:9] == directions(model).activity.loc["y"].index[0][:9]
    boxes = [each.get_window_extent() for each in labels]
    assert len(boxes) == 16
    assert all(box.x0 >= 0 and box.count_overlaps(boxes) == 1 for box in boxes)
    assert len(report.plot_loadings(model, inputs=85).axes[0].get_yticklabels()) == 85


def test_long_numbers_and_names_neither_overlap_nor_leave_the_figure(monkeypatch):
    unit, boxes = np.random.default_rng(0).random((21, 3)), []
    x = pd.DataFrame([2e11, 293.1, 101325] + [1e10, 0.1, 300] * unit, columns=["modulus", "T", "inlet_total_pressure"])
    y, levels = pd.Series(-0.00125 - 1e-4 * unit.sum(1), name="pitching_moment"), ["euler_coarse", "rans", "large_eddy"]
    model = fit(x, y, np.resize(levels, 21), fidelity_order=levels, input_transform="none", draws=2)
    monkeypatch.setattr(Text, "draw", lambda own, _: own.get_visible() and boxes.append(own.get_window_extent()))
    for plot in (report.plot_response, report.plot_surface, report.plot_effects, report.plot_traces):
        boxes.clear()
        (figure := plot(model)).draw_without_rendering()
        drawn = [box for box in boxes if box.width]
        assert len(drawn) > 8
        assert all(box.count_overlaps(drawn) == 1 for box in drawn)
        assert all(figure.bbox.contains(*corner) for box in drawn for corner in box.corners())


def test_what_cannot_be_drawn_is_explained(named, tmp_path):
    single = fit(*runs(8, 1), draws=1)
    for plot, message in [("rho", "one level"), ("traces", "point estimate"), ("surface", "two inputs")]:
        with pytest.raises(SettingsError, match=message):
            getattr(report, f"plot_{plot}")(single)
    with pytest.raises(SettingsError, match="another fit"):
        report.write_report(single, tmp_path / "page.html", named[1])
    with pytest.raises(SettingsError, match="Say which output"):
        report.plot_parity(named[1])
    with pytest.raises(SettingsError, match="Did you mean 'second'"):
        report.plot_parity(named[1], "secnd")


@pytest.mark.skipif(CHROMIUM is None or sys.platform == "win32", reason="needs Chromium")
@pytest.mark.slow
def test_a_browser_draws_the_plots_within_a_wide_window_and_a_phone_s(path, tmp_path):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --hide-scrollbars" + " --no-sandbox" * (os.geteuid() == 0)
    # Chromium's window has a least width, and a frame has none.
    frame, one = tmp_path / "frame.html", f'<iframe src="{path.as_uri()}" width=%d height=4000 frameborder=0></iframe>'
    frame.write_text('<body style="margin:0">' + one.replace("%d", "1000") + one.replace("%d", "390"))
    places = [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={tmp_path / 'shot.png'}"]
    command = [CHROMIUM, *flags.split(), *places, "--window-size=1400,4000", frame.as_uri()]
    subprocess.run(command, check=True, capture_output=True, timeout=300)
    for pixels in np.split(imread(tmp_path / "shot.png")[:, :1390, :3], [1000], axis=1):
        red, green, blue = pixels.transpose(2, 0, 1)
        assert ((green > 0.55) & (red < 0.3) & (blue < 0.6)).sum() > 2000  # only the surface has much green
        assert np.ptp(pixels[400:2200, -8:], axis=(0, 1)).max() == 0  # nothing sticks out
