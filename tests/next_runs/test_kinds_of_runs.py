"""Next runs for models with labels, lacking inputs, standard errors, gradients and curves."""

import numpy as np
import pandas as pd
import pytest
import torch

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import SearchWarning, recommend, suggest
from mfgp_embed.errors import DataError, ExtrapolationWarning, SettingsError
from mfgp_embed.next_runs.crashes import CrashModel
from mfgp_embed.next_runs.processes import Process
from mfgp_embed.next_runs.search_box import SearchBox
from tests.analysis.cases import COLUMNS
from tests.next_runs.cases import SAMPLED

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")
BOX = {"a": (0, 1), "b": (0, 1)}


@pytest.mark.parametrize(("bounds", "best"), [({}, "steel"), ({"metal": ["Wood", "ALLOY"]}, "ALLOY")])
def test_the_best_label_is_found(labelled, bounds, best):
    for table in (suggest(labelled, 1, "maximize", bounds=bounds), recommend(labelled, "maximize", bounds=bounds)):
        assert table.iloc[0, :3].tolist() == [pytest.approx(1, abs=0.02), pytest.approx(1, abs=0.02), best]


def test_a_label_that_no_run_has_is_worth_learning(labelled):
    with pytest.warns(ExtrapolationWarning, match="No run has the label 'tin'") as caught:
        batch = suggest(labelled, 1, bounds={"metal": {"choices": ["steel", "tin"]}})
    assert (batch["metal"][0], caught[0].filename) == ("tin", __file__)
    with pytest.raises(SettingsError, match="which is labelled: give its choices"):
        suggest(labelled, bounds={"metal": {"integer": [0, 2]}})
    with pytest.raises(DataError, match=r"row 0.*'metal': the label is missing"):
        suggest(labelled, pending=batch.assign(metal=None, flap=0.5))


def test_runs_of_a_level_have_no_value_for_the_input_that_it_lacks(labelled):
    batch = suggest(labelled, 2, level=1, nested=True, bounds={"a": (1.1, 1.2)})  # where no cheap run is yet
    assert batch["flap"].isna().tolist() == [True, False] * 2
    cheap = suggest(labelled, 3, level=0)
    for pending in (cheap[:1], cheap[:1].drop(columns="flap")):
        pd.testing.assert_frame_equal(suggest(labelled, 2, level=0, pending=pending), cheap[1:].reset_index(drop=True))
    with pytest.raises(DataError, match="'flap': NaN is not a finite number"):
        suggest(labelled, pending=cheap.assign(fidelity="high"))
    # These differ only in the flap, so they are one cheap run.
    candidates = pd.DataFrame({"a": 0.123, "flap": [0.1, 0.9], "metal": "wood"})
    with pytest.warns(SearchWarning, match="Only 1 of the 2 runs"):
        suggest(labelled, 2, level=0, candidates=candidates)
    assert len(suggest(labelled, 2, level=1, candidates=candidates)) == 2


@pytest.mark.parametrize(("se", "level"), [(0.001, 0), (100.0, 1)])
def test_a_level_with_large_standard_errors_is_passed_over(se, level):
    """The levels agree, so beyond the runs an exact cheap run tells nearly as much as one at the top level."""
    x, levels = np.tile(np.linspace(0, 1, 14), 2)[:, None], np.repeat([0, 1], 14)
    model = MultiFidelityGP(**SAMPLED, rho=1.0).fit(x, np.sin(9 * x[:, 0]), levels, y_se=np.where(levels, 0.001, se))
    assert suggest(model, 1, cost=[1, 100], bounds={"x0": (1.1, 1.3)})["fidelity"][0] == level


def test_gradients_lead_to_the_best_design():
    x = pd.DataFrame(np.random.default_rng(0).random((6, 8))).add_prefix("x")
    slopes = np.resize([1.0, -1.0], 8)
    model = MultiFidelityGP(**SAMPLED).fit(x, x @ slopes, gradients=np.tile(slopes, (6, 1)))
    assert suggest(model, 1, "maximize").loc[0, x.columns] @ slopes > (x @ slopes).max() + 1


def test_failures_are_learned_by_label_whatever_their_order():
    x = torch.column_stack([torch.rand(60, generator=torch.Generator().manual_seed(0)), torch.arange(60) % 20]).double()
    box = SearchBox(["a", "metal"], x, labels={"metal": list("abcdefghijklmnopqrst")})
    chance = CrashModel(box, x, torch.zeros(60, dtype=torch.long), x[:, 1] % 2 == 1).log_success(x[:20], 0).exp()
    assert chance[1::2].max() < 0.2 < 0.8 < chance[::2].min()


def test_a_curves_processes_have_the_moments_of_its_predictions(curved):
    [curve], x = curved.fit_.curves, torch.tensor([[0.3, 0.9], [1.2, -0.1], [1.2, 0.0]], dtype=torch.float64)
    mean, sd = (each[:, :5] for each in curved.predict(x, return_std=True))
    process = Process(curved.fit_, COLUMNS[3], 100)
    points, unit = process.at(x, 1), float(process.standardised(x.new_tensor([0.0, 1.0])).diff())
    np.testing.assert_allclose(points.mean, process.standardised(torch.tensor(mean[:, 3])), atol=1e-8)
    covariance = process.covariance(points, points)
    np.testing.assert_allclose(covariance.diagonal(), points.variance, atol=1e-10)
    np.testing.assert_allclose((covariance.diagonal() + process.left_out).sqrt(), unit * sd[:, 3], rtol=0.2)
    spread = curve.basis.modes[1].square().sum() + curve.basis.left_out_variance[1].sum()
    summed = Process(curved.fit_, curve.name, 100).moments(x)[1].square() * spread
    np.testing.assert_allclose(summed, (sd**2).sum(1), rtol=0.4)


def test_a_curves_columns_are_objectives_and_constraints(curved):
    """The objective is 1.5 a + 0.25 b, and the constrained column is 2 a."""
    problem = {"goal": {"Cp@0.25": "maximize"}, "constraints": {"Cp@0": (None, 1)}, "bounds": BOX}
    run, best = suggest(curved, **problem), recommend(curved, **problem)
    for table in (run, best):
        assert table.loc[0, ["a", "b"]].tolist() == pytest.approx([0.5, 1], abs=0.05)
    assert best.loc[0, "Cp@0.25_mean"] == pytest.approx(curved.predict(best)[0, 1])
    front = recommend(curved, {"Cp@0.5": "maximize", "mass": "minimize", "Cp@*": "learn"}, bounds=BOX)
    assert ((front["a"] > 0.9) | (front["b"] < 0.1)).all()


def test_a_whole_curve_can_only_be_learned(curved):
    candidates = pd.DataFrame({"a": [0.5, 1.9], "b": [0.5, 1.9]})
    batch = suggest(curved, 1, output="Cp@*", candidates=candidates)
    assert list(batch) == ["a", "b", "fidelity", *COLUMNS, "mass"]
    assert batch["a"][0] == 1.9
    for problem in ({"goal": {"Cp@*": "minimize"}}, {"constraints": {"Cp@*": (0, 1)}}):
        with pytest.raises(SettingsError, match=r"can only be learned.*such as 'Cp@0'"):
            suggest(curved, **problem)
