"""An input that exists only for some values of another."""

import numpy as np
import pandas as pd
import pytest
import torch

from mfgp_embed import MultiFidelityGP
from mfgp_embed.data.arrays import check_arguments
from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.surrogate.training_data import TrainingData
from mfgp_embed.tables import read_runs

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.DataWarning")


def panels(count, seed):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(
        {"a": rng.random(count), "kind": np.resize(["plain", "ribbed"], count), "rib": 3 * rng.random(count)}
    )
    x.loc[x["kind"] == "plain", "rib"] = np.nan
    return x, x["a"] + (1 + 0.5 * x["rib"]).fillna(0)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    with pytest.warns(DataWarning, match="'rib' is blank just where 'kind' is 'plain'"):
        fitted = MultiFidelityGP(method="map", dim=1, effort="quick", n_jobs=1).fit(*panels(24, 0))
    fitted.save(folder := tmp_path_factory.mktemp("model"))
    return MultiFidelityGP.load(folder)


def test_it_counts_only_for_the_runs_that_have_it(model):
    x, y = panels(20, 1)
    predicted = model.predict(x)
    assert np.sqrt(np.mean((predicted - y) ** 2)) < 0.05 * y.std()  # without it, the best is 0.3
    np.testing.assert_array_equal(model.predict(x.fillna(100.0)), predicted)
    np.testing.assert_allclose(model.predict(x[::2].drop(columns="rib")), predicted[::2], atol=1e-6)
    gradient = model.predict_gradient(x)[:, 2]
    assert not gradient[::2].any()
    assert np.median(gradient[1::2]) == pytest.approx(0.5, abs=0.1)


def test_botorch_passes_over_it_where_it_is_absent(model):
    points = torch.tensor([[0.5, 0, 0.1], [0.5, 0, 2.9], [0.5, 1, 0.1], [0.5, 1, 2.9]])
    plain, same, low, high = model.to_botorch().posterior(points).mean.ravel().tolist()
    assert (plain, high - low) == (pytest.approx(same), pytest.approx(1.4, abs=0.2))


def test_it_is_needed_where_it_exists(model):
    with pytest.raises(DataError, match=r"row 1 .* 'rib'.*only where 'kind' is 'plain'"):
        model.predict(panels(2, 1)[0].assign(rib=np.nan))


def test_conditions_on_a_count_and_on_another_conditional_input():
    x = pd.DataFrame({"layers": [1, 2, 2] * 3, "core": [None, "foam", "balsa"] * 3})
    x["density"] = np.where(x["core"] == "foam", np.arange(9.0), np.nan)
    data = TrainingData.of(check_arguments(x, np.arange(9.0)), torch.device("cpu"))
    assert {name: (own["parent"], own["absent_at"]) for name, own in data.conditions.items()} == {
        "core": ("layers", [1]),
        "density": ("core", ["balsa"]),
    }
    np.testing.assert_array_equal(data.absent(data.x), x.isna())


def test_a_level_whose_runs_happen_not_to_have_it_does_not_lack_it():
    x, y = panels(12, 0)
    runs = check_arguments(x, y, [1, 0, 1, *[0] * 9])
    assert (runs.schema.lacking, list(runs.schema.conditions)) == ({}, ["rib"])


def test_blanks_that_no_input_explains_are_refused():
    x, y = panels(12, 0)
    x.loc[1, "rib"] = np.nan
    with pytest.raises(DataError, match="blank in 7 of the 12 runs"):
        check_arguments(x, y)


RULES = {"Rib": {"kind": "ribbed"}}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("absent", ["", "0"])
def test_a_stated_condition_is_not_guessed(save, absent):
    """One blank shows no rule, `wall` explains it as well, and it is all that the top level has."""
    text = f"wall,kind,rib,fidelity,y\n1,ribbed,2,0,1\n1,ribbed,3,0,2\n2,plain,{absent},1,3\n"
    runs = read_runs(save(text), "y", conditions=RULES)
    assert (runs.schema.lacking, runs.schema.conditions) == (
        {},
        {"rib": {"parent": "kind", "absent_at": ["plain"], "filler": 2}},
    )
    np.testing.assert_array_equal(runs.inputs["rib"], [2, 3, np.nan])


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (RULES, "row 3, column 'rib': the value is missing. It exists for this run's 'kind'"),
        ({"rib": {"kind": "ribed"}}, "no run has that value"),
        ({"rib": {"knid": "ribbed"}}, "no column 'knid'"),
        ({"rib": {}}, "name one other input"),
    ],
)
def test_a_table_that_breaks_a_stated_condition(save, rules, message):
    with pytest.raises(DataError, match=message):
        read_runs(save("kind,rib,y\nribbed,2,1\nribbed,,2\nplain,,3\n"), "y", conditions=rules)
