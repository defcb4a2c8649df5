"""A term that is defined outside the package is fitted, saved and exported with no other code."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import ModelFileError, SettingsError
from mfgp_embed.model import RBF, Parameter, Term
from mfgp_embed.model.part import KINDS
from tests.surrogate.cases import LINEAR, TOKEN, error, fit, same_draws

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ExtrapolationWarning")


@dataclass(frozen=True)
class Periodic(Term):
    """An RBF on the circle around which one input runs. The period is in standardised units."""

    column: int
    period: float | torch.Tensor

    profile = RBF()

    def parameters(self, sizes):
        return [
            Parameter("periodic_amplitude", sizes.axes("level"), -0.5, 1.0, units="output"),
            Parameter("periodic_lengthscale", {}, 0.5, 0.5),
        ]

    def features(self, values, inputs):
        angle = inputs.standardised[..., self.column] * (2 * math.pi / self.period)
        return torch.stack([angle.cos(), angle.sin()], -1) / values["periodic_lengthscale"][..., None, None, None]

    def amplitude(self, values, inputs):
        return values["periodic_amplitude"].unsqueeze(-1)


def truth(x, level=1):
    return 1000 * (1 + level) * (np.sin(2 * np.pi * x[:, 0]) + 0.3 * x[:, 1])


# Forty runs over twenty periods, which no smooth term could follow.
X, NEW = np.split(np.random.default_rng(0).uniform([0, -1], [20, 1], (90, 2)), [40])
LEVELS = np.repeat([0, 1], [28, 12])
RUNS = X, truth(X, LEVELS), LEVELS
TERM = Periodic(0, float(1 / X[:, 0].std()))


@pytest.fixture(scope="module")
def periodic():
    return fit(*RUNS, terms=[TERM], chains=2, warmup=30, vectorize=True)


def test_it_predicts_what_the_usual_terms_cannot(periodic):
    mean, sd = periodic.predict(NEW, return_std=True)
    assert error(mean, truth(NEW)) < 0.1
    assert np.all(np.abs(mean - truth(NEW)) < 5 * sd)
    assert error(fit(*RUNS, **LINEAR).predict(NEW), truth(NEW)) > 0.5
    np.testing.assert_allclose(periodic.to_botorch().posterior(torch.tensor(NEW)).mean[:, 0], mean, rtol=1e-8)


def test_an_extreme_power_of_an_idle_input_cannot_send_a_new_point_far_away(periodic):
    model, values = periodic.fit_.output(0).model, dict(periodic.fit_.output(0).values)
    values["input_power_mean"] = torch.full_like(values["input_power_mean"], -20.0)
    below_the_runs = torch.tensor([[X[:, 0].min() / 3, 0.0]])
    assert model.inputs(values)(below_the_runs)[:, 0].abs().min() > 1e3
    assert model.read(values, below_the_runs)[0].transformed.abs().max() < 15


def test_arviz_has_its_parameters_in_the_user_s_units(periodic):
    posterior = periodic.to_arviz().posterior
    assert posterior["periodic_lengthscale"].dims == ("chain", "draw")
    assert posterior["periodic_amplitude"].dims == ("chain", "draw", "level")
    assert 200 < float(posterior["periodic_amplitude"].sel(level=0).median()) < 20_000


def test_it_is_saved_and_loaded(periodic, tmp_path):
    periodic.save(tmp_path)
    loaded = MultiFidelityGP.load(tmp_path)
    assert loaded.terms == [TERM]
    assert same_draws(loaded, periodic)
    np.testing.assert_array_equal(loaded.predict_interval(NEW), periodic.predict_interval(NEW))


def test_loading_needs_the_same_class(periodic, tmp_path, monkeypatch):
    periodic.save(tmp_path)
    features = Periodic.features
    monkeypatch.setattr(Periodic, "features", lambda *arguments: 2 * features(*arguments))
    with pytest.raises(SettingsError, match="another base kernel or term"):
        MultiFidelityGP.load(tmp_path)
    monkeypatch.delitem(KINDS, Periodic.kind)
    with pytest.raises(ModelFileError, match=r"Periodic', which is not defined here\. Import the module"):
        MultiFidelityGP.load(tmp_path)


def test_a_field_may_be_a_tensor_and_a_checkpoint_knows_its_last_digit(tmp_path):
    def run(period):
        term = Periodic(0, torch.tensor([period], dtype=torch.float64))
        return fit(*RUNS, TOKEN | LINEAR, {"checkpoint": tmp_path / "checkpoint", "resume": True}, terms=term)

    run(TERM.period).save(tmp_path)
    assert MultiFidelityGP.load(tmp_path).terms[0].period.tolist() == [TERM.period]
    with pytest.raises(ModelFileError, match="other settings"):
        run(TERM.period + 1e-12)


class Undeclared(Term):
    def __init__(self):
        self.period = 1.0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"terms": ["periodic"]}, "must hold instances of mfgp_embed.model.Term"),
        ({"terms": [TERM, TERM]}, "Two parts of the model declare a parameter called 'periodic_amplitude'"),
        ({"terms": [Periodic(0, math.sin)]}, "Periodic/period cannot be saved"),
        ({"terms": [Undeclared()]}, "must be a dataclass"),
        ({"terms": [TERM], "method": "paper"}, "cannot go with method='paper'"),
    ],
)
def test_a_term_that_cannot_be_used_is_refused(settings, message):
    with pytest.raises(SettingsError, match=message):
        MultiFidelityGP(**settings).fit(*RUNS)
