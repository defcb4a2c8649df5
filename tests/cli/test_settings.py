"""Flags and YAML keys reach the settings, and their faults are named."""

from pathlib import Path

import pytest
import typer
from pydantic import Field

from mfgp_embed.cli.config import FitSettings
from mfgp_embed.cli.flags import with_flags

REQUIRED = ["runs.csv", "--output=y", "--out=model"]
CONFIG = "runs: runs.csv\noutput: y\nout: model\n"


@pytest.fixture
def settings_of(cli, monkeypatch):
    """The settings that a command would fit with."""

    def run(*words):
        seen = []
        monkeypatch.setattr("mfgp_embed.cli.fit.fit_and_save", seen.append)
        assert cli(*words) == (0, "", "")
        return seen[0]

    return run


@pytest.fixture
def config(tmp_path):
    def write(text):
        (tmp_path / "fit.yaml").write_text(text)
        return tmp_path / "fit.yaml"

    return write


def test_flags_that_are_not_typed_keep_their_defaults(settings_of):
    assert settings_of("fit", *REQUIRED) == FitSettings(runs="runs.csv", output="y", out="model")


@pytest.mark.parametrize(
    ("flags", "key", "value"),
    [
        ("--dim 3", "dim", 3),
        ("--dim auto", "dim", "auto"),
        ("--n-jobs -2", "n_jobs", -2),
        ("--no-residual", "residual", False),
        ("--concentration 1e-3", "concentration", 0.001),
        ("--rho -1", "rho", -1.0),
        ("--rho 1,0.5", "rho", [1.0, 0.5]),
        ("--rho 1 --rho 0.5", "rho", [1.0, 0.5]),
        ("--base-kernel rq", "base_kernel", "rq"),
        ("--base-kernel rbf,rq", "base_kernel", ["rbf", "rq"]),
        ("--subspace-guess [[1],[0.5]]", "subspace_guess", [[1.0], [0.5]]),
        ("--fidelity-order euler,rans", "fidelity_order", ["euler", "rans"]),
        ("--ignore f(a,b) --ignore [m]", "ignore", ["f(a,b)", "[m]"]),
        ("--ignore f(a,b)", "ignore", ["f(a,b)"]),
        ("--decimal ,", "decimal", ","),
        ("more,runs.csv", "runs", [Path("runs.csv"), Path("more,runs.csv")]),
    ],
)
def test_flags(settings_of, flags, key, value):
    assert getattr(settings_of("fit", *REQUIRED, *flags.split()), key) == value


def test_a_new_setting_becomes_a_flag():
    class More(FitSettings):
        step_size: float = Field(0.1, description="Length of a step.")

    app, seen = typer.Typer(), []

    @app.command()
    @with_flags(More, argument="runs")
    def command(**flags):
        seen.append(More.check(flags))

    app([*REQUIRED, "--step-size=0.25"], standalone_mode=False)
    assert seen[0].step_size == 0.25


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--method=mcm", "Did you mean 'mcmc'?"),
        ("--dim=atuo", "Did you mean 'auto'?"),
        ("--dim=0", "Bad value '0' for 'dim'"),
        ("--chains=2.5", "Bad value '2.5' for 'chains'"),
        ("--rho=nan", "Bad value 'nan' for 'rho'"),
        ("--langevin=[[1,", "for 'langevin'"),
        ("--out=", "it should be a path"),
    ],
)
def test_bad_flags(refused, flag, message):
    assert message in refused("fit", *REQUIRED, flag)


def test_paths_are_relative_to_the_config_unless_they_are_flags(settings_of, config, tmp_path):
    path = config(CONFIG + "test: ../test.csv\nwarm_start: ~/earlier\ndim: 2\nconcentration: 1e-3\nignore: 2024\n")
    settings = settings_of("run", path)
    assert (settings.runs, settings.out) == ([tmp_path / "runs.csv"], tmp_path / "model")
    assert (settings.test, settings.warm_start) == (tmp_path.parent / "test.csv", Path.home() / "earlier")
    assert (settings.dim, settings.concentration, settings.ignore) == (2, 0.001, ["2024"])
    changed = settings_of("run", path, "--out=here", "--dim=3", "--resume")
    assert changed == settings.model_copy(update={"out": Path("here"), "dim": 3, "resume": True})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CONFIG + "chians: 2\n", "Unknown setting 'chians'. Did you mean 'chains'?"),
        (CONFIG + "n-jobs: 2\n", "Did you mean 'n_jobs'?"),
        (CONFIG + "method: MAP\n", "Did you mean 'map'?"),
        (CONFIG + "chains: true\n", "Bad value True for 'chains'"),
        (CONFIG + "1: 2\n", "Unknown setting 1"),
        (CONFIG.replace("output", "outputs"), "Did you mean 'output'?"),
        (CONFIG.replace("output: y", "output:"), "for 'output'"),
        (CONFIG.replace("out: model\n", ""), "'out' is required"),
    ],
)
def test_bad_configs(refused, config, text, message):
    line = refused("run", config(text))
    assert "fit.yaml: " in line
    assert message in line
