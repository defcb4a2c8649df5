"""Every name, argument, flag, key and column of the release is still there. Additions pass."""

import json

from tests.released.record import RECORD, describe
from tests.shortcuts import brief_fits, few_samples

RELEASED = json.loads(RECORD.read_text())


def breaks(released, current):
    """What would stop a program that was written for the release, one line each."""
    lines = []
    for subject, names in released.items():
        now = set(current.get(subject, []))
        if subject.startswith("required by"):
            lines += [f"newly {subject}: {name}" for name in sorted(now - set(names))]
        else:
            lines += [f"gone from {subject}: {name}" for name in names if name not in now]
    return lines


def test_nothing_that_was_released_is_gone(tmp_path):
    with brief_fits(), few_samples():
        found = breaks(RELEASED, describe(tmp_path))
    assert not found, "\n".join(found)


def test_what_counts_as_a_break():
    released = {"arguments of f": ["0: x", "x"], "required by f": ["x"]}
    assert breaks(released, {"arguments of f": ["0: x", "1: y", "x", "y"], "required by f": [], "names": ["g"]}) == []
    assert breaks(released, {"arguments of f": ["0: y", "1: x", "x", "y"], "required by f": ["x", "y"]}) == [
        "gone from arguments of f: 0: x",
        "newly required by f: y",
    ]
