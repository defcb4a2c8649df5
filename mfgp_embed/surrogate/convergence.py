"""Two judgements of a fit's chains, in the words that both the printed summary and the report use.

Predictions settle long before the parameters converge, so the two are never stated as one.
"""

from typing import NamedTuple

from mfgp_embed.inference.diagnostics import GOOD_ESS, GOOD_RHAT, SETTLED, has_stuck_chain
from mfgp_embed.surrogate.output import FittedOutput


class Judgement(NamedTuple):
    """A few words, then the evidence. `passed` is `None` if the chains are too short to tell."""

    passed: bool | None
    headline: str
    detail: str


def of_predictions(output: FittedOutput, remedy: str = "more effort, or more warm-up and draws") -> Judgement:
    """Whether more draws would change the predictions."""
    notes, settled = output.notes, output.notes["predictions_settled"]
    if settled is None:
        return Judgement(None, "Too short to check", f"Fit again with more draws than {output.draws.vectors.shape[1]}.")
    if (error := notes["prediction_error"]) is not None:
        detail = f"Their Monte Carlo error is {error:.2f} of their standard deviation (at most {SETTLED} is good)."
    elif output.draws.probe_sds.isnan().all() and not has_stuck_chain(output.model, output.draws):  # of format 1
        detail = f"For the median prediction, {rhat_and_ess(notes['median_rhat'], notes['median_ess'])}."
    else:
        detail = "A chain never moved."
    if settled:
        return Judgement(True, "Settled", detail)
    return Judgement(False, "Not settled", f"{detail} Fit again with {remedy}.")


def of_parameters(output: FittedOutput) -> Judgement:
    """Whether the intervals of W, rho and the noise can be relied on."""
    notes, model, converged = output.notes, output.model, output.notes["parameters_converged"]
    if converged is None:
        return of_predictions(output)
    if has_stuck_chain(output.model, output.draws):
        return Judgement(False, "Not converged", "A chain never moved, so its draws are no sample of the posterior.")
    learned = ["W"] * model.projection_moves + ["rho"] * (model.num_levels > 1 and model.link.fixed is None)
    names = " and ".join(filter(None, [", ".join(learned), "the noise"]))
    if converged:
        good = f"R-hat is at most {GOOD_RHAT} and the effective sample size at least {GOOD_ESS:.0f}"
        return Judgement(True, "Converged", f"For {names}, {good}.")
    return Judgement(
        False,
        "Not converged",
        f"At worst, {rhat_and_ess(notes['max_rhat'], notes['min_ess'])}, so the intervals of {names} are widened. "
        "More effort, or more draws, would narrow them.",
    )


def rhat_and_ess(rhat: float, ess: float) -> str:
    """Both, beside what would be good."""
    return (
        f"R-hat is {rhat:.2f} (at most {GOOD_RHAT} is good) and the effective sample size {ess:,.0f} "
        f"(at least {GOOD_ESS:.0f} is good)"
    )
