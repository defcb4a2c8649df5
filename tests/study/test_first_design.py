"""The first design fills the space at every level, is nested, and keeps to the study."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

from mfgp_embed.cli import main
from mfgp_embed.errors import SettingsError
from mfgp_embed.study import design
from mfgp_embed.tables import read_table

BOX = {"inputs": dict.fromkeys("abc", (0, 1)), "levels": {"low": 1, "mid": 3, "high": 10}}
MIXED = {
    "inputs": {
        "span": [8, 12],
        "reynolds": {"log": [1e5, 1e7]},
        "ribs": {"integer": [3, 6]},
        "metal": {"choices": ["steel", "=1+1"]},
    },
    "levels": {"coarse": 1, "fine": 10},
}


def by_level(runs):
    return [part.drop(columns="fidelity") for _, part in runs.groupby("fidelity", sort=False)]


def test_every_level_is_a_latin_hypercube_within_the_one_below():
    parts = by_level(design(BOX, [48, 12, 6]))
    assert list(map(len, parts)) == [48, 12, 6]
    for part, below in zip(parts, [parts[0], *parts], strict=False):
        assert len(part.merge(below)) == len(part)
        assert (np.arange(len(part)) == np.sort(part * len(part) // 1, axis=0).T).all()


@pytest.mark.parametrize(("sizes", "seeds"), [([48, 12, 6], 1), ([12, 6, 0], 1), ([6, 0, 0], 40)])
def test_a_design_fills_the_space_better_than_a_plain_latin_hypercube(sizes, seeds):
    """A few rows leave less to optimise, so their median is taken over more designs. Unoptimised, it is far worse."""
    own = [qmc.discrepancy(by_level(design(BOX, sizes, random_state=seed))[0]) for seed in range(seeds)]
    chance = [qmc.discrepancy(qmc.LatinHypercube(3, rng=seed).random(sizes[0])) for seed in range(200)]
    assert np.median(own) < np.median(chance)


@pytest.mark.parametrize("sizes", [[60, 20, 10], [47, 21, 12]])
def test_with_many_inputs_every_level_has_the_centre_and_spread_radii(sizes):
    """A plain Latin hypercube's radii would have a mean of 0.58 and a standard deviation of 0.047."""
    for part in by_level(design(BOX | {"inputs": {f"x{k}": [-1, 1] for k in range(30)}}, sizes)):
        radii = np.sqrt(np.square(part).mean(axis=1))
        assert radii.iloc[0] == 0
        assert radii[1:].std() > 0.09
        assert radii.max() > 0.75
        assert np.abs(np.sort(part, axis=0).T - np.linspace(-1, 1, 2 * len(part) + 1)[1::2]).max() < 2 / len(part)


def test_a_mixture_has_its_centre():
    names = list("abcdefgh")
    mixture = {
        "inputs": dict.fromkeys(names, (0, 1)),
        "input_constraints": [{"weights": dict.fromkeys(names, 1), "range": [1, 1]}],
    }
    runs = design(mixture, [20])[names]
    np.testing.assert_allclose(runs.sum(axis=1), 1)
    np.testing.assert_allclose(runs.iloc[0], 1 / 8, atol=4 * 0.11 / 256**0.5)


def test_the_seed_decides():
    pd.testing.assert_frame_equal(design(BOX, [7, 3, 0]), design(BOX | {"sizes": [7, 3, 0], "seed": 0}))
    assert not design(BOX, [7, 3, 0]).equals(design(BOX, [7, 3, 0], random_state=1))


def test_mixed_inputs_are_balanced_at_each_level():
    for part in by_level(design(MIXED, [40, 8])):
        assert (part["reynolds"] < 1e6).mean() == (part["metal"] == "steel").mean() == 0.5
        assert part["ribs"].value_counts().to_dict() == dict.fromkeys([3, 4, 5, 6], len(part) // 4)


def test_input_constraints_and_default_sizes():
    limit = [{"weights": {"span": 1, "ribs": -2}, "range": [None, 1]}]
    coarse, fine = by_level(design(MIXED | {"input_constraints": limit, "budget": 240}))
    assert (len(coarse), len(fine), len(fine.merge(coarse))) == (40, 4, 4)
    assert (coarse["span"] - 2 * coarse["ribs"] <= 1).all()


def test_a_discrete_space_gives_no_design_twice():
    study = {"inputs": {name: MIXED["inputs"][name] for name in ("ribs", "metal")}}
    assert not design(study, [8]).duplicated().any()
    assert len(design(study | {"budget": 100})) == 8
    with pytest.raises(SettingsError, match="ask for 9 designs, but only 8"):
        design(study, [9])


def test_the_command_keeps_labels_as_text_and_results_safe(bench, capsys):
    out = bench.folder / "first.csv"
    words = ["design", str(bench.write(inputs=MIXED["inputs"])), "--sizes", "6,2", "--seed", "3", "--out", str(out)]
    assert main(words) == main(words) == 0
    assert (
        "6 at level 'coarse' (cost 1 each), 2 at level 'fine' (cost 2 each). Total cost: 10." in capsys.readouterr().out
    )
    table, expected = read_table(out), design(bench.file, [6, 2], random_state=3)
    assert table.names == ("span", "reynolds", "ribs", "metal", "fidelity", "y")
    assert table.text("metal") == expected["metal"].tolist()
    assert ",=1+1" not in out.read_text()
    assert not bench.out.exists()
    expected.assign(y=1.0).to_csv(out, index=False)
    assert main(words) == 2
    assert "would be lost" in capsys.readouterr().err
    out.write_bytes(b"\0 no table")
    assert main(words) == 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sizes": None}, "'sizes' .--sizes., or give a 'budget'"),
        ({"sizes": [4, 2]}, "one for each of the levels 'low', 'mid', 'high'"),
        ({"sizes": [2, 4, 8]}, "cheapest level first"),
        ({"sizes": [10**6, 1, 1]}, "a fit takes at most"),
        ({"levels": {"fine": 10, "coarse": 1}}, "cheapest first"),
        ({"levels": {"a": 1, "A": 2, "b": 3}}, "name each level once"),
        ({"inputs": {"Fidelity": [0, 1]}}, "cannot be told from 'fidelity'"),
        ({"objectives": {"A": "minimize"}}, "cannot be told from 'a'"),
        ({"objectives": {"y": "minimise"}}, "Did you mean 'minimize'"),
        ({"levels": dict.fromkeys(range(21), 1)}, "21 levels, and the limit is 20"),
        ({"conditions": {"a": {"b": [1]}}}, "one input with choices or integers"),
        ({"conditions": {"a": {"kind": "x"}}}, "Unknown input 'kind'"),
        ({"inputs": MIXED["inputs"], "conditions": {"span": {"metal": "wood"}}}, "takes the values 'steel'"),
        ({"inputs": {"coating": {"choices": ["NA", "zinc"]}}}, "label 'NA' of 'coating' as a blank"),
        ({"simulator": "python solve.py"}, "list of words"),
        ({"budgett": 3}, "Did you mean 'budget'"),
        ({"model": {"chians": 2}}, "Under 'model'.*Did you mean 'chains'"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(SettingsError, match=message):
        design(BOX | {"sizes": [3, 2, 1]} | keys)
