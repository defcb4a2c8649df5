"""Every command and snippet in the README and the docs, run in order, page by page, with sampling shortened."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from mfgp_embed.analysis import baselines
from mfgp_embed.cli import main
from mfgp_embed.settings import ModelSettings
from mfgp_embed.surrogate import estimator
from tests.shortcuts import brief_fits, few_samples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|bash|yaml)\n(.*?)^```", re.DOTALL | re.MULTILINE)
SHORT = {"chains": 2, "warmup": 1, "draws": 4, "max_dim": 2, "max_iterations": 2}
SHORT |= {"vectorize": True, "n_jobs": 1, "scheduler": None}

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """A working folder with the tables that the pages speak of, in which every fit is short."""
    rng = np.random.default_rng(0)

    def runs(count, level):
        x = pd.DataFrame(rng.random((count, 4)), columns=["x1", "x2", "x3", "x4"])
        z = x @ [2, -1, 1, 0]
        return x.assign(fidelity=level, drag=(1 + level / 4) * np.sin(z) + 1, lift=z + level * x["x4"] / 5)

    pd.concat([runs(24, 0), runs(12, 1)]).to_csv(tmp_path / "runs.csv", index=False)
    runs(8, 1).to_csv(tmp_path / "test.csv", index=False)
    runs(20, 1).iloc[:, :4].to_csv(tmp_path / "new.csv", index=False)
    train = estimator.train
    for module in (estimator, baselines):
        monkeypatch.setattr(module, "train", lambda data, own, *rest: train(data, own.model_copy(update=SHORT), *rest))
    monkeypatch.chdir(tmp_path)
    with brief_fits(), few_samples():
        yield tmp_path


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_a_page_runs(page, scratch):
    names = {"__name__": "__main__"}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "yaml":
            (scratch / text.splitlines()[0].removeprefix("# ")).write_text(text)
        else:
            for line in text.replace("\\\n", " ").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "mfgp-embed"
                assert main(arguments) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_the_navigation_lists_every_page():
    navigation = (ROOT / "mkdocs.yml").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f": {page.name}" not in navigation] == []


def test_the_settings_page_has_every_setting_with_its_default():
    text = (ROOT / "docs/settings.md").read_text(encoding="utf-8")
    listed = {name: yaml.safe_load(default) for name, default in re.findall(r"^\| `(\w+)` \| `(.*?)`", text, re.M)}
    assert listed == ModelSettings().model_dump()
