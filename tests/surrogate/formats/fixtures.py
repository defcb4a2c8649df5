"""Comparing a saved model with the answers that were recorded beside it."""

import json

import numpy as np
import pytest


def read_record(path):
    """The record beside a model's file."""
    record = json.loads(path.with_suffix(".json").read_text())
    return record | {"points": np.array(record["points"])}


def assert_holds(found, expected, where=""):
    """Later releases may add entries, and may round differently."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value, f"{where}/{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for one, other in zip(found, expected, strict=True):
            assert_holds(one, other, where)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-7), where
    else:
        assert found == expected, where
