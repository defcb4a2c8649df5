"""Designs of a space keep to each input's kind and to the linear constraints, and are spread evenly."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch

from mfgp_embed.data.table import as_table
from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.next_runs.ranges import read_range
from mfgp_embed.next_runs.space import Space

MIXED = {
    "span": [8, 12],
    "reynolds": {"log": [1e5, 1e7]},
    "ribs": {"integer": [3, 6]},
    "metal": {"choices": ["steel", "=alloy"]},
    "gauge": {"choices": [5, 1, 2]},
    "mach": 0.8,
}


def space(inputs, *constraints):
    ranges = {name: read_range(name, given) for name, given in inputs.items()}
    return Space(ranges, [{"weights": weights, "range": ends} for weights, ends in constraints])


def sample(of, count):
    return of.to_frame(of.sample(count, np.random.default_rng(0)))


def read(of, table):
    return of.from_frame(of.schema.read_designs(as_table(table, "runs"))[0], "runs")


def test_each_kind_is_sampled_evenly_and_read_back():
    mixed, count = space(MIXED), 2000
    designs = sample(mixed, count)
    assert list(designs) == list(MIXED)
    assert designs["ribs"].dtype == designs["gauge"].dtype == "int64"
    tolerance = 4 * 0.5 / count**0.5
    assert (designs["reynolds"] < 1e6).mean() == pytest.approx(0.5, abs=tolerance)
    for name, values in {"ribs": [3, 4, 5, 6], "metal": ["steel", "=alloy"], "gauge": [1, 2, 5], "mach": [0.8]}.items():
        shares = designs[name].value_counts(normalize=True).to_dict()
        assert shares == pytest.approx(dict.fromkeys(values, 1 / len(values)), abs=tolerance)
    x = read(mixed, designs)
    assert mixed.holds(x).all()
    torch.testing.assert_close(mixed.to_raw(mixed.to_unit(x)), x)


@pytest.mark.parametrize(("ends", "parts"), [([None, 1], 11), ([1, 1], 10)])
def test_a_simplex_is_filled_uniformly(ends, parts):
    """No point of the box falls in it by chance. Uniform points in it follow a flat Dirichlet distribution."""
    names = list("abcdefghij")
    designs = sample(space(dict.fromkeys(names, (0, 1)), (dict.fromkeys(names, 1), ends)), 300)
    assert len(designs) == 300
    assert designs.sum(axis=1).between((ends[0] or 0) - 1e-9, 1 + 1e-9).all()
    sd = ((parts - 1) / (parts + 1)) ** 0.5 / parts
    np.testing.assert_allclose(designs.mean(), 1 / parts, atol=4 * sd / 300**0.5)
    assert designs.stack().std() == pytest.approx(sd, rel=0.1)


def test_integers_that_chance_would_not_find():
    inputs = {name: {"integer": [0, 1000]} for name in "abc"}
    designs = sample(space(inputs, ({"a": 1, "b": 2, "c": 1}, [30, 30])), 5)
    assert (designs @ [1, 2, 1] == 30).all()


@pytest.mark.parametrize(
    ("values", "ends", "mean"),
    [
        ({"integer": [0, 100]}, [100, 100], 12.5),
        ({"integer": [0, 20]}, [None, 27], 3),
        ({"choices": [step / 20 for step in range(21)]}, [1, 1], 0.125),
        ({"choices": [0, 1, 2, 5, 10, 20, 50, 100]}, [100, 100], 12.5),
    ],
)
def test_discrete_mixtures_favour_no_input(values, ends, mean):
    names, count = list("abcdefgh"), 200
    designs = sample(space(dict.fromkeys(names, values), (dict.fromkeys(names, 1), ends)), count)
    assert len(designs.drop_duplicates()) > 0.9 * count
    assert designs.sum(axis=1).between((ends[0] or 0) - 1e-9, ends[1] + 1e-9).all()
    np.testing.assert_allclose(designs.mean(), mean, atol=4 * designs.stack().std() / count**0.5)


def test_ordered_integers_rarely_tie():
    order = [({low: 1, high: -1}, [None, 0]) for low, high in itertools.pairwise("abcdefg")]
    steps = np.diff(sample(space({name: {"integer": [200, 8000]} for name in "abcdefg"}, *order), 500))
    assert steps.min() >= 0
    assert (steps == 0).any(1).mean() < 0.02  # of which chance explains 0.005


def test_every_design():
    small = space({name: MIXED[name] for name in ("ribs", "metal", "gauge")}, ({"ribs": 1, "gauge": 1}, [None, 5]))
    found = small.to_frame(small.every_design(100))
    expected = {(ribs, metal, gauge) for ribs, gauge in [(3, 1), (3, 2), (4, 1)] for metal in ("steel", "=alloy")}
    assert sorted(found.itertuples(index=False)) == sorted(expected)
    assert small.every_design(23) is None


@pytest.mark.parametrize(
    ("inputs", "constraints", "message"),
    [
        ({"a": {"log": [0, 1]}}, [], "positive bounds"),
        ({"a": {"integer": [0.5, 3]}}, [], "whole numbers"),
        ({"a": {"integr": [0, 3]}}, [], "Did you mean 'integer'"),
        ({"a": {"choices": []}}, [], "list of numbers or of labels"),
        ({"a": {"choices": ["x", "X"]}}, [], "must differ"),
        ({"a": ["x", "y"]}, [], "under 'choices'"),
        (MIXED, [({"spam": 1}, [0, 1])], "Did you mean 'span'"),
        (MIXED, [({"metal": 1}, [0, 1])], "numeric inputs are"),
        (MIXED, [({"span": 1}, [None, None])], "Bad limits"),
        (MIXED, [({"span": 1}, [2, 1])], "reversed"),
        (MIXED, [({"span": 1, "ribs": 1}, [19, None])], "No design within the bounds"),
        (MIXED, [({"ribs": 2}, [7, 7])], "No design within the bounds"),
    ],
)
def test_bad_input(inputs, constraints, message):
    with pytest.raises(SettingsError, match=message):
        sample(space(inputs, *constraints), 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"metal": "steal"}, "Did you mean 'steel'"), ({"span": "wide"}, "row 0.*'span': 'wide' is not a number")],
)
def test_a_bad_table(change, message):
    mixed = space(MIXED)
    with pytest.raises(DataError, match=message):
        read(mixed, sample(mixed, 1).assign(**change))
    with pytest.raises(DataError, match="has no column 'span'"):
        read(mixed, pd.DataFrame({"ribs": [3]}))
