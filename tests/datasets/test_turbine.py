"""The shipped table of the turbine, and the studies and solver that make it."""

import json
import subprocess
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mfgp_embed.datasets import turbine
from mfgp_embed.study.specification import Specification

FOLDER = Path(__file__).parents[2] / "experiments/turbine"
OUTPUTS = ["efficiency", "reaction"]


def test_has_the_shape_of_the_papers_case():
    train, test = turbine()
    assert list(train) == list(test)
    assert list(train)[84:] == ["m_stack", "fidelity", *OUTPUTS]
    assert Counter(name.rpartition("_")[2] for name in list(train)[:84]) == dict.fromkeys("1234567", 12)
    assert Counter(train.fidelity) == {"coarse": 160, "fine": 75}
    assert Counter(test.fidelity) == {"fine": 45}


def test_every_run_has_results_and_the_fine_designs_are_among_the_coarse():
    runs = pd.concat(turbine())
    inputs = list(runs)[:85]
    assert np.isfinite(runs[[*inputs, *OUTPUTS]].to_numpy()).all()
    assert not runs.duplicated([*inputs, "fidelity"]).any()
    assert len(runs.drop_duplicates(inputs)) == 160


def test_both_studies_have_the_tables_space_and_the_optimisation_starts_from_it():
    campaign, optimisation = (Specification(FOLDER / name) for name in ("campaign.yaml", "optimize.yaml"))
    assert campaign.settings.inputs == optimisation.settings.inputs
    earlier = optimisation.earlier_runs()
    x, values = optimisation.inputs(earlier), optimisation.table(earlier)[OUTPUTS].to_numpy()
    runs = pd.concat(turbine())
    assert x[:280].numpy() == pytest.approx(runs[list(campaign.settings.inputs)].to_numpy())
    assert values[:280] == pytest.approx(runs[OUTPUTS].to_numpy())
    shares = campaign.space.to_unit(x[:160]).sort(0).values.numpy()
    assert np.abs(shares - (np.arange(160)[:, None] + 0.5) / 160).max() < 0.501 / 160  # a Latin hypercube


@pytest.mark.skipif(not (FOLDER / ".venv/.installed").exists(), reason="needs `make turbine-solver`")
def test_the_solver_reproduces_a_run(tmp_path):
    run = turbine()[0].iloc[0]
    (tmp_path / "inputs.json").write_text(json.dumps(run.drop(OUTPUTS).to_dict()))
    subprocess.run([FOLDER / ".venv/bin/python", FOLDER / "solve.py"], cwd=tmp_path, check=True)
    assert json.loads((tmp_path / "outputs.json").read_text()) == pytest.approx(run[OUTPUTS].to_dict(), abs=5e-5)
