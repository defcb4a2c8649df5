"""The explorer, opened from disk in Chromium with the network off."""

import io
import shutil
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from matplotlib.transforms import Bbox
from playwright.sync_api import expect, sync_playwright

from mfgp_embed import MultiFidelityGP
from mfgp_embed.cli import main
from mfgp_embed.errors import ExtrapolationWarning, SettingsError
from mfgp_embed.report import write_explorer
from mfgp_embed.report.explorer import page as page_module
from tests.surrogate.cases import SHORT
from tests.surrogate.formats.make_format_2 import FOLDER

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
FLAGS = "--disable-gpu --disable-quic --disable-background-networking --disable-component-update --disable-sync"
SPAN, METAL, LIFE = "span [m]", "</script><b>metal", '=life, "<i>"'
METALS = ["=1+1", 'tin, "soft"', "<img src=x>"]
CURVE = [f"Cp@{k / 4}" for k in range(5)]
PARTS = ("mean", "sd", "lower", "upper")

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")]
expect.set_options(timeout=120_000)
# Playwright's own waits poll at up to a second apart.
SETTLED = """async () => {
    const end = performance.now() + 120000;
    while (document.querySelector("[aria-busy=true]") && performance.now() < end) {
        await new Promise((resolve) => setTimeout(resolve, 15));
    }
    return !document.querySelector("[aria-busy=true]");
}"""


def designs(count, seed):
    """Ten inputs that vary and one that does not. Only two of the metals have a coating."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.uniform(1, 2, (count, 8)), columns=[SPAN, "coat", "gap", *"abcde"])
    table = table.assign(load=10 ** random.uniform(0, 3, count), fixed=7.0, **{METAL: np.resize(METALS, count)})
    return table.assign(coat=table["coat"].where(table[METAL] != METALS[2]))


def awkward_model():
    """It has a skewed output and a curve, and its cheap level lacks `gap`."""
    x, levels = designs(42, seed=0), np.repeat(["panel", "<u>rans"], [27, 15])
    top, span = levels != "panel", x[SPAN]
    cheap = 3 * span - 0.3 * np.log(x["load"]) + 0.5 * (x[METAL] == METALS[1]) + 0.3 * x["coat"].fillna(0)
    y = pd.DataFrame({name: np.sin(2 * span + k / 2) + top * x["gap"] * k / 9 for k, name in enumerate(CURVE)})
    y[LIFE] = np.exp(cheap + top * (0.4 * x["gap"] + 0.3 * np.sin(cheap)))
    x.loc[~top, "gap"] = np.nan
    settings = SHORT | {"dim": 2, "warmup": 3, "draws": 2, "fidelity_order": ["panel", "<u>rans"]}
    with warnings.catch_warnings(action="ignore"):
        return MultiFidelityGP(**settings).fit(x, y, levels, curves=["Cp@*"])


class Explorer:
    """What a user does and sees."""

    def __init__(self, page):
        self.page, self.faults = page, []
        page.on("pageerror", lambda error: self.faults.append(error))
        page.on("console", lambda message: self.faults.append(message.text))
        page.on("request", lambda request: request.url.startswith("http") and self.faults.append(request.url))

    def settled(self):
        assert (self.page.evaluate(SETTLED), self.faults) == (True, [])
        return self.page

    def set(self, **state):
        self.page.evaluate("(state) => import('state').then(({ update }) => update(state))", state)
        return self.settled()

    def type(self, name, text):
        self.page.get_by_label(name, exact=True).fill(str(text))
        self.page.keyboard.press("Enter")

    def show(self, name):
        self.page.locator("#choices").get_by_text(name).click()
        return self.settled()

    def copied(self, button="Copy as CSV"):
        self.page.evaluate("document.getElementById('message').textContent = ''")
        self.settled().get_by_role("button", name=button).click()
        expect(self.page.locator("#message")).to_contain_text("Copied")
        return self.page.evaluate("navigator.clipboard.readText()")

    def design(self):
        table = pd.read_csv(io.StringIO(self.copied()))
        return table.assign(**{METAL: table[METAL].str.removeprefix("'")}) if METAL in table else table

    def numbers(self, output=0):
        """As they are shown."""
        card = self.settled().locator(".answer").nth(output)
        return [float(card.locator(f"data.{part}").inner_text().replace("\N{MINUS SIGN}", "-")) for part in PARTS]

    def paste(self, text):
        # `fill` types line by line, which takes minutes for thousands of lines.
        self.show("Designs").get_by_label("Rows to predict").evaluate("(box, text) => box.value = text", text)
        self.page.get_by_role("button", name="Predict these rows").click()
        return self.settled().inner_text("#message")

    def table(self):
        return pd.read_csv(io.StringIO(self.copied("Copy the table"))).iloc[1:]


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        pytest.skip("needs Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS.split())


@contextmanager
def opened(browser, path, cores):
    """The page starts up to one worker a core, and each compiles the runtime."""
    with browser.new_context(offline=True, permissions=["clipboard-read", "clipboard-write"]) as context:
        context.set_default_timeout(120_000)
        context.add_init_script(f"Object.defineProperty(navigator, 'hardwareConcurrency', {{ value: {cores} }})")
        explorer = Explorer(context.new_page())
        explorer.page.goto(path.as_uri())
        yield explorer


@pytest.fixture(scope="module")
def model():
    return awkward_model()


@pytest.fixture(scope="module")
def shared(browser, model, tmp_path_factory):
    write_explorer(model, path := tmp_path_factory.mktemp("explorer") / "page.html")
    with opened(browser, path, cores=1) as explorer:
        yield explorer, explorer.page.evaluate("import('state').then(({ state }) => state)")


@pytest.fixture
def explorer(shared):
    """The page as it opened, without the cost of opening it again, and with the profiles of two inputs only."""
    explorer, first = shared
    explorer.page.set_viewport_size({"width": 1280, "height": 900})
    explorer.set(**first | {"shown": [0, list(designs(1, 0)).index(METAL)]})
    return explorer


def interval(model, table, column, level=None):
    return np.stack(model.predict_interval(table, level=level), -1)[:, model.output_names_.index(column)]


def assert_close(found, expected):
    """To within a hundredth of the predictive standard deviation."""
    assert (np.abs(found - expected) <= 0.01 * expected[..., 1:2]).all(), (found, expected)


@pytest.mark.parametrize("level", [1, 0])
def test_the_numbers_on_the_screen_are_the_model_s(explorer, model, level):
    explorer.show(model.levels_[level]).get_by_label(METAL, exact=True).select_option(METALS[1])
    explorer.type(SPAN, "1,75")
    design = explorer.design()
    assert design.loc[0, [SPAN, METAL]].tolist() == [1.75, METALS[1]]
    for output, column in enumerate([LIFE, CURVE[2]]):
        assert_close(explorer.numbers(output), interval(model, design, column, level)[0])
    assert explorer.page.locator("path.reference").count() == (4 if level == 0 else 0)


def test_pasted_rows_are_predicted_at_each_level_of_a_saved_model(browser, tmp_path):
    model = MultiFidelityGP.load(FOLDER / "every_kind_of_data.safetensors")
    write_explorer(model, path := tmp_path / "page.html")
    x = pd.DataFrame(model.fit_.data.x[-12:].numpy(), columns=model.input_names_)
    x = x.apply(lambda own: own if own.name in model.categories_ else 1.3 * own - 0.3 * np.roll(own, 1))
    x = x.assign(**{name: np.take(own, x[name].astype(int)) for name, own in model.categories_.items()})
    with opened(browser, path, cores=2) as explorer:
        explorer.set(view="Designs")
        explorer.paste(x.to_csv(sep="\t", index=False))
        for level, label in enumerate(model.levels_):
            explorer.show(f"Level {label}")
            table, expected = explorer.table(), np.stack(model.predict_interval(x, level=level), -1)
            for name in table.filter(regex="_mean$").columns.str.removesuffix("_mean"):
                found = table[[f"{name}_{part}" for part in PARTS]].to_numpy()
                assert_close(found, expected[:, model.output_names_.index(name)])


def test_a_profile_is_drawn_where_the_model_says(explorer, model):
    plot, design = explorer.page.get_by_role("img", name=f"Cp@* against {SPAN}"), explorer.design()
    read = """(plot) => {
        const path = plot.querySelector("path.mean");
        const end = path.getPointAtLength(path.getTotalLength());
        const ticks = [...plot.querySelectorAll("text.up")];
        return [end.y, ticks.map((tick) => [+tick.getAttribute("y"), +tick.textContent.replace("\\u2212", "-")])];
    }"""
    pixel, ticks = plot.evaluate(read)
    line = np.polynomial.Polynomial.fit(*np.transpose(ticks), 1)
    expected = interval(model, design.assign(**{SPAN: float(model.fit_.data.x[:, 0].max())}), CURVE[2])[0, 0]
    assert line(pixel) == pytest.approx(expected, abs=abs(line(0.1) - line(0)))


def test_dragging_and_the_keyboard_move_one_input(explorer, model):
    page, before = explorer.page, explorer.design()
    box = page.get_by_role("img", name=f"{LIFE} against {SPAN}").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] + 40, box["y"], steps=3)
    page.mouse.up()
    dragged = explorer.design()
    assert dragged.loc[0, SPAN] == pytest.approx(float(model.fit_.data.x[:, 0].max()), abs=0.01)
    page.get_by_label(f"Slider of {SPAN}").press("ArrowLeft")
    after = explorer.design()
    assert 0 < dragged.loc[0, SPAN] - after.loc[0, SPAN] < 0.02
    pd.testing.assert_frame_equal(after.drop(columns=SPAN), before.drop(columns=SPAN))


def test_the_most_active_input_leads_and_a_search_finds_the_rest(explorer, shared):
    names = explorer.set(shown=shared[1]["shown"]).locator(".cards h3")
    shown = names.all_inner_texts()
    assert (len(shown), shown[0]) == (8, SPAN)
    hidden = next(name for name in designs(1, 0) if name not in [*shown, "fixed"])
    explorer.page.locator("#search").fill(hidden.upper())
    explorer.page.keyboard.press("Enter")
    expect(names).to_have_text([hidden, *shown])


def test_a_direction_moves_the_inputs_together_and_a_run_can_be_clicked(explorer, model):
    page, before = explorer.show("Directions"), explorer.design()
    second = page.get_by_label("direction 2", exact=True).input_value()
    explorer.type("direction 1", 1.25)
    changed = explorer.design().compare(before).columns.unique(0)
    assert set(before) - set(changed) == {"fixed", METAL}
    assert [page.get_by_label(f"direction {k}", exact=True).input_value() for k in (1, 2)] == ["1.25", second]
    run = page.locator("circle.own").last
    number = int(run.text_content().split()[1].rstrip(":"))
    run.click()
    assert explorer.settled().inner_text("#verdict") == f"This design is run {number}."
    assert explorer.numbers()[0] == pytest.approx(float(model.fit_.data.y[number - 1, -1]), rel=1e-4)


def test_a_limit_has_its_chance_and_is_shaded_on_the_side_that_breaks_it(explorer, model):
    page, design = explorer.page, explorer.design()
    quantile = model.predict_quantiles(design, [0.2])[0, -1, 0]
    page.get_by_label(f"Kind of limit on {LIFE}").select_option("at least")
    explorer.type(f"Limit on {LIFE}", quantile)
    assert explorer.settled().inner_text(".chance data") == "80.0%"
    assert float(page.get_attribute(".chance meter", "value")) == pytest.approx(0.8, abs=5e-4)
    covers = """(plot) => {
        const { cx, cy } = plot.querySelector(".current");
        return plot.querySelector(".broken").isPointInFill({ x: cx.baseVal.value, y: cy.baseVal.value });
    }"""
    mean = explorer.numbers()[0]
    for limit, broken in (mean / 1.2, False), (mean * 1.2, True):
        explorer.type(f"Limit on {LIFE}", limit)
        plots = explorer.show("Contours").locator("#view .plot").all()
        assert [plot.evaluate(covers) for plot in plots] == [broken] * 3


def test_a_design_is_called_unlike_the_runs_where_predict_warns(explorer, model):
    table = designs(60, seed=2)
    numeric = [SPAN, "gap", *"abcde"]
    table[numeric] = 1.5 + (table[numeric] - 1.5) * np.linspace(0, 2.2, len(table))[:, None]
    explorer.paste(table.to_csv(index=False))
    flagged = ["Unlike the runs" in text for text in explorer.page.locator("tbody th").all_inner_texts()[1:]]
    warned = []
    for row in range(len(table)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            model.fit_.points(table.iloc[[row]])
        warned.append(any(each.category is ExtrapolationWarning for each in caught))
    assert flagged == warned
    assert 0 < sum(warned) < len(warned)
    explorer.show("Profiles")
    explorer.type(SPAN, 9)
    expect(explorer.page.locator("#verdict")).to_contain_text(f"a guess. {SPAN} is 9, and the runs span")


def test_predict_reads_the_copied_row_and_names_stay_text(explorer, model, tmp_path):
    explorer.page.get_by_label(METAL, exact=True).select_option(METALS[0])
    text = explorer.copied()
    assert "'=1+1" in text
    (tmp_path / "row.csv").write_text(text)
    model.save(tmp_path)
    assert main(["predict", str(tmp_path), str(tmp_path / "row.csv"), "--out", str(tmp_path / "out.csv")]) == 0
    assert_close(explorer.numbers(), pd.read_csv(tmp_path / "out.csv").iloc[0, -4:].to_numpy(float))
    explorer.page.get_by_label(METAL, exact=True).select_option(METALS[2])
    assert METALS[2] in explorer.show("Designs").inner_text("table")
    assert explorer.page.locator("img, i, u, h3 b, th b").count() == 0


@pytest.mark.parametrize(
    "text",
    [
        "Trial 3\n\nLOAD\tSpan [m]\tnote\n1,200.5\t1.5\tx\n\n20\t1.25\t\n",
        "load;span [m]\r\n1200,5;1,5\r\n20;1,25\r\n",
        '"span [m]",load\n1.5,1.2005e3\n1.25,20',
    ],
)
def test_rows_as_spreadsheets_give_them(explorer, text):
    assert "As in the current design: coat, gap" in explorer.paste(text)
    assert explorer.table()[["load", SPAN]].to_numpy().tolist() == [[1200.5, 1.5], [20, 1.25]]


def test_rows_that_cannot_be_read_are_refused_with_the_cause(explorer):
    for text, message in {
        "load\ta\n5\t1\n<b>x\t1": "Line 3 has “<b>x” for load",
        "load\ta\n1,200\t1": "“1,200” for load",
        "load,a\n1,5,2": "Line 2 has too many cells",
        "load\ta\n5\t": "“” for a",
        f"{METAL}\ngold": "must be one of",
        "load,load\n1,2": "Two columns are called load",
        "1\t2": "No row names an input",
        "load\n" + "1\n" * 501: "501 rows",
        "load\n" + "1\n" * 5000: "too much",
    }.items():
        assert message in explorer.paste(text)
    assert explorer.page.locator("tbody tr").count() == 1


def test_every_view_fits_a_phone(explorer):
    explorer.page.set_viewport_size({"width": 360, "height": 700})
    explorer.page.click("#pin")
    for view in ("Profiles", "Directions", "Contours", "Designs"):
        assert explorer.show(view).evaluate("document.documentElement.scrollWidth") == 360


def test_long_numbers_and_titles_do_not_overlap(explorer):
    script = """async () => {
        const [{ plot }, { render }] = await Promise.all([import("plot"), import("lit-html")]);
        const [x, y] = [d3.scaleLinear([2.01e11, 2.09e11], [50, 252]), d3.scaleLog([1.1e5, 9e6], [102, 22])];
        const [title, value, box] = ["pitching_moment_coefficient", "-0.0015038686", document.createElement("div")];
        render(plot({ title, value, width: 260, height: 124, x, y, answers: [] }), document.body.appendChild(box));
        const texts = [...box.querySelectorAll("text")].map((own) => own.getBBox());
        box.remove();
        return [texts.map(({ x, y, width, height }) => [x, y, width, height]), box.querySelectorAll(".up").length];
    }"""
    bounds, upright = explorer.settled().evaluate(script)
    boxes = [Bbox.from_bounds(*own) for own in bounds]
    assert upright > 1
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_reload_keeps_the_design_and_the_pins(explorer):
    first = explorer.numbers()
    explorer.page.click("#pin")
    explorer.type(SPAN, 1.9)
    moved = explorer.numbers()
    explorer.page.reload()
    assert explorer.numbers() == moved != first
    explorer.show("Designs (1)").get_by_label("Go to: pin 1").click()
    assert explorer.numbers() == first


def test_the_command_says_that_the_file_contains_the_runs(tmp_path, capsys):
    model, path = FOLDER / "no_embedding.safetensors", tmp_path / "a.html"
    assert main(["explore", str(model), "--out", str(path), "--draws=2"]) == 0
    assert "contains the training runs" in capsys.readouterr().out
    page = path.read_text(encoding="utf-8")
    for words in "which this file contains", "mixes only <b>2</b>", "Mike Bostock", "lit-html":
        assert words in page


def test_what_cannot_be_written_is_refused_at_once(tmp_path, monkeypatch):
    model = MultiFidelityGP.load(FOLDER / "logarithms.safetensors")
    for name, message in ("runs.csv", "end its name with .html"), ("no/page.html", "there is no folder"):
        with pytest.raises(SettingsError, match=message):
            write_explorer(model, tmp_path / name)
    monkeypatch.setattr(page_module, "LARGEST_FACTORS", 10_000)
    with pytest.raises(SettingsError, match=r"\(--draws \d+\)"):
        write_explorer(model, tmp_path / "page.html")
    assert list(tmp_path.iterdir()) == []
