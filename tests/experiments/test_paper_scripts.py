"""The scripts that rerun the paper's experiments, at their quick size."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from mfgp_embed import MultiFidelityGP
from mfgp_embed.cli.config import read_config
from mfgp_embed.tables import read_yaml
from tests.shortcuts import few_samples

ROOT = Path(__file__).parents[2]
FIGURES = {
    "example1": {"data", "draws", "link", "parity"},
    "example2": {"bic", "draws", "link", "parity", "surface"},
    "turbine": {"bic", "loadings", "outputs", "parity_efficiency", "parity_reaction"},
}

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")]


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    with few_samples():
        yield importlib.import_module


@pytest.mark.parametrize("name", FIGURES)
def test_an_experiment_writes_its_tables_and_figures(script, name, tmp_path, capsys, monkeypatch):
    arguments = [str(ROOT / f"configs/paper_{name}.yaml"), "--quick", "--jobs=1", f"--out={tmp_path}"]
    monkeypatch.setitem(script("paper_fits").QUICK_SETTINGS, "start", "random")
    if name != "example1":  # Their figures are made, but not rendered.
        monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: path.touch())
    script("paper").main(arguments)
    printed = capsys.readouterr().out
    assert printed.strip() == (tmp_path / f"{name}.md").read_text().strip()
    assert "| paper | 1 |" in printed
    assert "| default | 1 |" in printed
    assert {path.stem.removeprefix(f"{name}_") for path in tmp_path.glob("*.png")} == FIGURES[name]
    if name == "example1":
        monkeypatch.setattr(MultiFidelityGP, "fit", lambda *_: pytest.fail("The fits should have been kept."))
        script("paper").main(arguments)
        assert capsys.readouterr().out == printed


def test_an_unknown_method_is_refused(script, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        script("paper").main(["--method=defualt", f"--out={tmp_path}"])
    assert "Did you mean 'default'?" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["turbine", "wing"])
def test_a_shipped_table_has_the_papers_split(script, name):
    fits = script("paper_fits")
    data = fits.load_data(fits.Experiment.check(read_yaml(ROOT / f"configs/paper_{name}.yaml")), quick=False)
    assert np.bincount(data.fidelity).tolist() == [160, 75]
    assert [each.shape for each in (data.X, data.y, data.X_test, data.y_test)] == [
        (235, 85),
        (235, 2),
        (45, 85),
        (45, 2),
    ]


@pytest.mark.parametrize("name", ["turbine", "wing_stand_in"])
def test_the_demo_and_gpu_configs_are_ones_that_run_accepts(name):
    plain, gpu = (read_config(ROOT / f"configs/{name}{ending}.yaml") for ending in ("", "_cuda"))
    assert (gpu.device, gpu.rho) == ("cuda", 1)
    assert all(path.exists() for settings in (plain, gpu) for path in [*settings.runs, settings.test])


def test_the_stricter_turbine_case_has_no_run_of_a_test_design(script, tmp_path):
    script("paper_cases").main([str(tmp_path)])
    cases = script("cases").read_cases(tmp_path)
    assert [list(case.outputs) for case in cases] == [["efficiency", "reaction"]] * 2
    assert [(len(case.train), len(case.train.merge(case.test, on=case.inputs))) for case in cases] == [
        (235, 45),
        (190, 0),
    ]


def test_fresh_draws_are_judged_and_summarised(script, capsys):
    draws = script("paper_draws")
    draws.main(["example2", "--draws=1", "--quick", "--jobs=1"])
    assert capsys.readouterr().out.startswith("example2 seed 0: d ")
    outcomes = [draws.Outcome(1, k > 0, float(k), [k < 8, k < 3], k**2, k / 10) for k in range(10)]
    assert list(draws.summarize(outcomes).values()) == ["9 of 10", "8.00 degrees", "8 and 3 of 10", "20.50", "0.45"]
