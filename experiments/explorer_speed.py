"""The size and speed of the explorer, in headless Chromium with the network off.

Times are on the wall clock, so run it on an idle machine. `make demo` fits the turbine to results/turbine.

    python experiments/explorer_speed.py MODEL [--repeats 5]
"""

import argparse
import shutil
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from playwright.sync_api import Page, sync_playwright
from printing import markdown

from mfgp_embed import MultiFidelityGP
from mfgp_embed.report import write_explorer

FLAGS = "--disable-gpu --disable-quic --disable-background-networking --disable-component-update --disable-sync"
# It runs before the page does. `until` gives the time at which nothing that a selector matches is busy any longer.
WATCH = """
window.longest = 0;
new PerformanceObserver((tasks) => tasks.getEntries().forEach((task) => (longest = Math.max(longest, task.duration))))
    .observe({ type: "longtask" });
window.until = (selector) => new Promise((resolve) => {
    const check = () => {
        if (!document.querySelector(".answer") || document.querySelector(`:is(${selector})[aria-busy=true]`)) return;
        observer.disconnect();
        resolve(performance.now());
    };
    const observer = new MutationObserver(check);
    observer.observe(document, { subtree: true, attributeFilter: ["aria-busy"] });
});
window.opening = Promise.all([until(".answer"), until("*")]);
"""
# A move of the last slider. To `interrupt` is to make it while the plots are still following an earlier one.
MOVE = """async ([share, interrupt]) => {
    const slider = [...document.querySelectorAll("#view [type=range]")].pop();
    const move = (own) => {
        slider.value = own * slider.max;
        slider.dispatchEvent(new Event("input"));
    };
    longest = 0;
    if (interrupt) await new Promise((resolve) => setTimeout(resolve, 150, move(1 - share)));
    const [start, ends] = [performance.now(), [until(".answer"), until("*")]];
    move(share);
    return [...(await Promise.all(ends)).map((end) => end - start), longest];
}"""
SHOW = """async (view) => {
    const [start, end] = [performance.now(), until("*")];
    [...document.querySelectorAll("#choices label")].find((own) => own.innerText.toLowerCase() === view).click();
    return (await end) - start;
}"""


def measure(page: Page, path: Path, times: dict[str, list[float]]) -> None:
    """Open the page once, and add its times in milliseconds."""
    page.add_init_script(WATCH)
    page.goto(path.as_uri())
    numbers, plots = page.evaluate("opening")
    found = [("opening, to the first numbers", numbers), ("opening, to all the profiles", plots)]
    found.append(("the longest freeze while opening", page.evaluate("longest")))
    for view in ("profiles", "directions", "contours"):
        if view != "profiles":
            found.append((f"showing the {view}", page.evaluate(SHOW, view)))
        for move in (0.15, False), (0.3, True), (0.6, False), (0.8, True):
            names = "a move, to the design's numbers", f"a move, to all the {view}", "the longest freeze in a move"
            found += zip(names, page.evaluate(MOVE, move), strict=True)
    for name, time in found:
        times[name].append(time)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", type=Path, help="a saved model, or a page that explore wrote")
    parser.add_argument("--repeats", type=int, default=5, help="times to open the page, each in a new browser")
    given = parser.parse_args()
    times: dict[str, list[float]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        path = given.model.resolve()
        if path.suffix != ".html":
            write_explorer(MultiFidelityGP.load(given.model), path := Path(folder, "explorer.html"))
        print(f"The file has {path.stat().st_size / 1e6:.1f} MB.\n")
        for _ in range(given.repeats):
            with playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS.split()) as browser:
                measure(browser.new_page(offline=True, viewport={"width": 1440, "height": 900}), path, times)
    rows = [[name, f"{np.median(own):,.0f}", f"{max(own):,.0f}"] for name, own in times.items()]
    print(markdown(["", "median, ms", "worst, ms"], rows))


if __name__ == "__main__":
    main()
