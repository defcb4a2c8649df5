"""The shipped table of the wing stand-in, and the script that makes it."""

import importlib
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from mfgp_embed.datasets import wing_stand_in

OUTPUTS = ["lift_to_drag", "pitching_moment"]


def test_has_the_shape_of_the_papers_case():
    train, test = wing_stand_in()
    assert list(train) == list(test)
    assert list(train)[84:] == ["angle_of_attack_deg", "fidelity", *OUTPUTS]
    assert Counter(name.split("_")[0] for name in list(train)[:84]) == {f"s{i}": 12 for i in range(1, 8)}
    assert Counter(train.fidelity) == {0: 160, 1: 75}
    assert Counter(test.fidelity) == {1: 45}


def test_every_run_is_finite_and_new_and_every_column_varies():
    runs = pd.concat(wing_stand_in()).drop(columns="fidelity")
    assert np.isfinite(runs.to_numpy()).all()
    assert not runs.drop(columns=OUTPUTS).duplicated().any()
    assert (runs.nunique() > 250).all()


def test_the_script_reproduces_a_run_of_each_level():
    pytest.importorskip("aerosandbox")
    script, (train, _) = importlib.import_module("experiments.wing_stand_in"), wing_stand_in()
    inputs = train[list(script.INPUTS)].to_numpy()
    assert ((script.BOUNDS[:, 0] <= inputs) & (inputs <= script.BOUNDS[:, 1])).all()
    for row in (0, len(train) - 1):
        solved = script.simulate(inputs[row], train.fidelity[row])
        assert solved == pytest.approx(train.loc[row, OUTPUTS].to_dict(), rel=1e-4)
