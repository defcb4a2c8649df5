"""A model saved by the first release opens in this one. If this fails, mend the code: never make the files again."""

import json

import numpy as np
import pytest

from mfgp_embed import MultiFidelityGP
from tests.surrogate.make_format_1 import ANSWERS, MODEL, answers

RECORD = json.loads(ANSWERS.read_text())


def assert_holds(found, expected):
    """Later releases may add entries, and may round differently."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value)
    elif isinstance(expected, list):
        for one, other in zip(found, expected, strict=True):
            assert_holds(one, other)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-7)
    else:
        assert found == expected


@pytest.mark.parametrize("saved_again", [False, True])
def test_it_opens_whole_and_gives_the_same_numbers(tmp_path, saved_again):
    model = MultiFidelityGP.load(MODEL)
    if saved_again:
        model.save(tmp_path)
        model = MultiFidelityGP.load(tmp_path)
    assert (model.input_names_, model.output_names_) == (["span", "chord", "twist"], ["drag", "L/D"])
    assert model.levels_ == model.fidelity_order == ["panel", "rans"]
    assert (model.dim_, model.dim, model.chains, model.warmup, model.draws) == ([2, 2], 2, 2, 20, 8)
    assert (model._state.data.x.shape, model._state.data.y.isnan().nonzero().tolist()) == ((30, 3), [[3, 1]])
    assert_holds(model.summary(), RECORD["summary"])
    assert_holds(answers(model, np.array(RECORD["points"])), RECORD["answers"])
