"""The words of the verdict follow from the numbers."""

import itertools
import re
from dataclasses import replace

import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.report import verdict
from mfgp_embed.surrogate.formats import format_1
from tests.surrogate.formats.make_format_1 import FOLDER


def fitted(kind, **notes):
    """A saved fit, and its output with other notes."""
    fit = MultiFidelityGP.load(FOLDER / f"{kind}.safetensors").fit_
    return fit, replace(fit.output(0), notes=fit.output(0).notes | notes)


def findings(fit, output, *topics, places=None):
    return [each for each in verdict.of_output(fit, output, places or {}) if each.topic in topics]


def chains(fit, output):
    return findings(fit, output, "Chains", "Predictions", "Parameters")


@pytest.mark.parametrize(("settled", "converged"), list(itertools.product([True, False], repeat=2)))
def test_predictions_and_parameters_are_judged_apart(settled, converged):
    numbers = {"prediction_error": 0.12, "max_rhat": 1.34, "min_ess": 7.0}
    found = chains(*fitted("named_columns", predictions_settled=settled, parameters_converged=converged, **numbers))
    predictions, parameters = found
    assert predictions[:3] == ("Predictions", *(("good", "Settled") if settled else ("bad", "Not settled")))
    assert parameters[:3] == ("Parameters", *(("good", "Converged") if converged else ("caution", "Not converged")))
    assert "0.12 of their standard deviation" in predictions.detail
    assert "W, rho and the noise" in parameters.detail
    assert converged or re.search(r"R-hat is 1\.34 .* sample size 7 ", parameters.detail)


@pytest.mark.parametrize(
    ("rhat", "ess", "worst", "tones"),
    [
        (1.0, 500, 1.0, ["good", "good"]),
        (1.0, 500, 1.3, ["good", "caution"]),
        (1.0, 20, 1.0, ["bad", "caution"]),
        (1.3, 500, 1.3, ["bad", "caution"]),
        (None, None, None, ["unknown"]),
    ],
)
def test_the_chains_of_format_1_are_judged_by_what_it_recorded(rhat, ess, worst, tones):
    fit, output = fitted("named_columns", median_rhat=rhat, median_ess=ess, max_rhat=worst, min_ess=ess)
    output = replace(output, notes=format_1._completed(output.notes, output.model, output.draws))
    assert [finding.tone for finding in chains(fit, output)] == tones


def test_a_stuck_chain_of_format_1_is_not_called_converged():
    fit, output = fitted("named_columns", median_rhat=1.0, median_ess=500, max_rhat=1.0, min_ess=500)
    draws = output.draws._replace(noise_sd=output.draws.noise_sd[:, [0] * 8])
    output = replace(output, draws=draws, notes=format_1._completed(output.notes, output.model, draws))
    assert (output.notes["predictions_settled"], output.notes["parameters_converged"]) == (False, False)
    assert ["never moved" in finding.detail for finding in chains(fit, output)] == [True, True]


@pytest.mark.parametrize(("kind", "unused"), [("dropped_level", 0), ("named_columns", "panel"), ("no_extras", 0)])
def test_unused_levels_are_named(kind, unused):
    [finding] = findings(*fitted(kind, unused_levels=[unused]), "Cheap runs")
    assert finding[1:3] == ("bad", f"The runs of level “{unused}” have no weight")


def test_suspect_runs_are_named_by_file_and_row_where_those_are_known():
    both = fitted("named_columns", suspect_rows=[0, 3, 25])
    places = {0: ("low.csv", 2), 3: ("low.csv", 6), 25: ("high.csv", 4)}
    assert "low.csv, row 2, 6; high.csv, row 4." in findings(*both, "Suspect runs", places=places)[0].detail
    assert "row 0, 3, 25 of the runs, counting from 0" in findings(*both, "Suspect runs")[0].detail
