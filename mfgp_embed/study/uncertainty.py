"""The keys of a study whose inputs scatter."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mfgp_embed.data.notation import to_number
from mfgp_embed.errors import SettingsError
from mfgp_embed.next_runs.goal import Goal
from mfgp_embed.next_runs.ranges import is_finite_number, known_name, read_range
from mfgp_embed.next_runs.space import Space
from mfgp_embed.reliability.scatter import Scatter
from mfgp_embed.uncertain import read_inputs

if TYPE_CHECKING:
    from mfgp_embed.study.specification import StudySettings

FARTHEST_SCORE = 4.5
"""An uncertain input's bounds lie at this normal score. They hold the first design, and later runs may pass them."""

_PARAMETERS = {"distribution", "mean", "sd", "loc", "scale", "lower", "upper"}


def read_scatter(settings: "StudySettings") -> tuple[dict[str, Any], Scatter | None]:
    """Every input's bounds as `suggest` takes them, and how the inputs scatter if any does."""
    bounds, sds = dict(settings.inputs), {}
    entries = {name: entry for name, entry in bounds.items() if _is_distribution(entry) or _has_chances(entry)}
    labelled = [
        name
        for name, entry in entries.items()
        if not _is_distribution(entry) and not all(math.isfinite(to_number(str(key))) for key in entry)
    ]
    for key, sd in (settings.scatter or {}).items():
        name = known_name(key, list(bounds), "input")
        if name in entries or (own := read_range(name, bounds[name])).kind == "labels":
            raise SettingsError(f"'scatter' is for numbers that are chosen or held, and {name!r} is not one.")
        if own.lower == own.upper:
            entries[name] = {"distribution": "norm", "loc": own.lower, "scale": sd}
        else:
            sds[name] = sd
    pairs = {} if settings.correlations is None else {"correlations": settings.correlations}
    inputs = read_inputs(entries | pairs, list(bounds), labelled)
    for name, value in inputs.fixed.items():
        bounds[name] = {"choices": [value]}
    for name, marginal in inputs.marginals.items():
        ends = marginal.from_normal(np.array([-FARTHEST_SCORE, FARTHEST_SCORE])).tolist()
        bounds[name] = {"choices": inputs.labels[name]} if name in labelled else ends
    return bounds, Scatter(inputs, sds) if inputs.names or sds else None


def limits_to_estimate(estimate: Mapping[str, Mapping[Any, float]]) -> dict[str, list[float | None]]:
    """The key `estimate` as constraints, which a run breaks where it fails."""
    return {name: [sides.get("below"), sides.get("above")] for name, sides in estimate.items()}


def with_scatter(goal: Goal, settings: "StudySettings", scatter: Scatter | None, space: Space) -> Goal:
    """The goal with the keys that speak of scatter, which must agree with it and with the inputs."""
    for key in ("estimate", "reliability", "quantile"):
        if getattr(settings, key) and scatter is None:
            raise SettingsError(f"{key!r} needs an input with a distribution, or with a 'scatter'.")
    for key, needed in ("tolerance", "estimate"), ("reliability", "constraints"):
        if getattr(settings, key) and not getattr(settings, needed):
            raise SettingsError(f"{key!r} has no effect without {needed!r}.")
    if scatter is None:
        return goal
    uncertain = scatter.inputs.names
    chosen = [name for name, free in zip(space.columns, space.free, strict=True) if free and name not in uncertain]
    for name in [*uncertain, *scatter.sds]:
        is_summed = name in uncertain and space.linear.weights[:, space.columns.index(name)].any()
        if is_summed or any(name in (own, rule["parent"]) for own, rule in space.conditions.items()):
            raise SettingsError(
                f"{name!r} scatters, so {'input_constraints' if is_summed else 'conditions'!r} cannot name it."
            )
    if settings.estimate and (settings.objectives or settings.constraints):
        raise SettingsError("Give 'estimate' in place of 'objectives' and 'constraints', not beside them.")
    if settings.estimate and chosen:
        raise SettingsError(f"An estimate is of one design, so give {chosen[0]!r} a distribution or one value.")
    if goal.aims and not chosen:
        raise SettingsError("Every input is uncertain or held, so there is nothing to choose. Give one a range.")
    if goal.aims and goal.limits and not settings.reliability:
        raise SettingsError("The inputs scatter, so give the 'reliability' of the constraints, such as 0.999.")
    quantiles = {known_name(key, list(goal.aims), "objective"): own for key, own in (settings.quantile or {}).items()}
    scatters, risk = bool(goal.aims or settings.estimate), 1 - (settings.reliability or 1)
    return goal._replace(scatters=scatters, risk=risk, quantiles=quantiles)


def _is_distribution(entry: Any) -> bool:
    if isinstance(entry, Mapping):
        return not _PARAMETERS.isdisjoint(str(key).lower() for key in entry)
    return hasattr(entry, "cdf")


def _has_chances(entry: Any) -> bool:
    """Whether it gives probabilities by value or by label."""
    return isinstance(entry, Mapping) and len(entry) > 1 and all(map(is_finite_number, entry.values()))
