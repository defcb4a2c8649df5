"""The keys of a study file, whose meanings docs/studies.md gives, and the space that its inputs span."""

import math
import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from mfgp_embed.data.blanks import Condition
from mfgp_embed.data.categories import label_key
from mfgp_embed.data.names import listed
from mfgp_embed.data.notation import to_number
from mfgp_embed.errors import SettingsError
from mfgp_embed.next_runs.ranges import KINDS, Range, by_name, known_name, plain, read_range
from mfgp_embed.next_runs.space import Space
from mfgp_embed.reliability.scatter import FARTHEST_SCORE, Scatter
from mfgp_embed.settings import Checked, Count, Names, Number, Whole, as_list, as_name
from mfgp_embed.uncertain import read_inputs

_PARAMETERS = {"distribution", "mean", "sd", "loc", "scale", "lower", "upper"}


def _words(value: object) -> object:
    if isinstance(value, str):
        raise ValueError("it should be a list of words such as [python, solve.py], since no shell is used")
    return [str(word).lower() if isinstance(word, bool) else word for word in value] if type(value) is list else value


_AS_TEXT = BeforeValidator(lambda value: os.fspath(value) if isinstance(value, os.PathLike) else as_name(value))
Word = Annotated[str, Field(pattern=r"^[^\x00]*$"), _AS_TEXT]
Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$"), _AS_TEXT]
Positive = Annotated[Number, Field(gt=0)]
Natural = Annotated[Whole, Field(ge=0)]
Probability = Annotated[Number, Field(gt=0, lt=1)]


class StudySettings(Checked):
    """As a user writes them."""

    inputs: dict[Text, Any] = Field(min_length=1)
    levels: dict[Any, Any] = Field(default={0: 1}, min_length=1)
    simulator: Annotated[list[Word], Field(min_length=1), BeforeValidator(_words)] | None = None
    objectives: dict[Text, str] | None = None
    constraints: dict[Text, Any] | None = None
    correlations: Any = None
    scatter: dict[Text, Positive] | None = None
    estimate: dict[Text, Annotated[dict[Literal["below", "above"], Number], Field(min_length=1)]] | None = None
    tolerance: Probability | None = None
    reliability: Probability | None = None
    quantile: dict[Text, Probability] | None = None
    budget: Positive | None = None
    out: Text | None = None
    sizes: Annotated[list[Natural], BeforeValidator(as_list), BeforeValidator(plain)] | None = None
    runs: Annotated[list[Any], BeforeValidator(as_list)] = Field(default=[])
    input_constraints: Any = None
    conditions: dict[Text, dict[Text, Any]] | None = None
    se: dict[Text, Text] | Names | None = None
    gradient: str | None = None
    curve: Names | None = None
    failed_value: Annotated[list[Number], BeforeValidator(as_list)] | None = None
    timeout: Positive | None = None
    workers: Count | None = None
    scheduler: Text | None = None
    seed: Natural = 0
    model: dict[str, Any] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, needed in ("tolerance", "estimate"), ("reliability", "constraints"), ("quantile", "objectives"):
            if getattr(self, key) and not getattr(self, needed):
                raise ValueError(f"{key!r} has no effect without {needed!r}.")
        if self.estimate and (self.objectives or self.constraints):
            raise ValueError("Give 'estimate' in place of 'objectives' and 'constraints', not beside them.")
        if self.workers and self.scheduler:
            raise ValueError("Give 'workers' or 'scheduler', not both. A cluster runs one run per worker thread.")
        if not all(type(plain(label)) in (str, int, float) for label in self.levels):
            raise ValueError("The levels' labels must be words or numbers, as in levels: {coarse: 1, fine: 10}.")
        return self


def read_space(settings: StudySettings) -> tuple[Space, Scatter]:
    """The space, in which an uncertain input spans its tails, and how the inputs scatter."""
    names, sds = list(settings.inputs), {}
    entries = {name: entry for name, entry in settings.inputs.items() if _scatters(entry)}
    labelled = [name for name, entry in entries.items() if _is_by_label(entry)]
    ranges = {name: read_range(name, entry) for name, entry in settings.inputs.items() if name not in entries}
    for name, sd in by_name(settings.scatter, "scatter", names, "input").items():
        if name in entries or ranges[name].kind == "labels":
            raise SettingsError(f"'scatter' is for numbers that are chosen or held, and {name!r} is not one.")
        if ranges[name].lower == ranges[name].upper:
            entries[name] = {"distribution": "norm", "loc": ranges[name].lower, "scale": sd}
        else:
            sds[name] = sd
    pairs = {} if settings.correlations is None else {"correlations": settings.correlations}
    inputs = read_inputs(entries | pairs, names, labelled)
    ranges |= {name: read_range(name, {"choices": [value]}) for name, value in inputs.fixed.items()}
    for name, marginal in inputs.marginals.items():
        ends = marginal.from_normal(np.array([-FARTHEST_SCORE, FARTHEST_SCORE]))
        choices = {"choices": marginal.labels or np.unique(marginal.values.clip(min(ends), max(ends)))}
        ranges[name] = read_range(name, ends if marginal.steps is None else choices, name in labelled)
    ranges = {name: ranges[name] for name in names}
    space = Space(ranges, settings.input_constraints, conditions=_conditions(settings.conditions or {}, ranges))
    space.sample(8, np.random.default_rng(0))  # refuses constraints that no design meets
    for name in [*inputs.names, *sds]:
        is_summed = name not in sds and space.linear.weights[:, names.index(name)].any()
        if is_summed or any(name in (own, rule["parent"]) for own, rule in space.conditions.items()):
            key = "input_constraints" if is_summed else "conditions"
            raise SettingsError(f"{name!r} scatters, so {key!r} cannot name it.")
    return space, Scatter(inputs, sds)


def _scatters(entry: Any) -> bool:
    if isinstance(entry, Mapping):
        return "distribution" in entry or (len(entry) > 1 and not any(kind in entry for kind in KINDS))
    return hasattr(entry, "cdf")


def _is_by_label(entry: Any) -> bool:
    keys = {str(key).lower() for key in entry} if isinstance(entry, Mapping) else set()
    return keys.isdisjoint(_PARAMETERS) and not all(math.isfinite(to_number(key)) for key in keys)


def _conditions(given: Mapping[str, Mapping[str, Any]], ranges: Mapping[str, Range]) -> dict[str, Condition]:
    """From `{input: {parent: values}}`, which says that an input exists only where a discrete one has those values."""
    found, given = {}, by_name(given, "conditions", list(ranges), "input")
    middles = dict(zip(ranges, Space(ranges).from_shares(np.full((1, len(ranges)), 0.5))[0].tolist(), strict=True))
    for name, rule in given.items():
        key, values = next(iter(rule.items()), (name, None))
        parent = known_name(key, list(ranges), "input")
        if len(rule) != 1 or ranges[parent].kind in ("linear", "log") or (parent in given and parent not in found):
            raise SettingsError(
                f"Bad condition for {name!r}: name one input with choices or integers, as in {{kind: [ribbed]}}. "
                "If that input has a condition too, give it first."
            )
        options = ranges[parent].choices or range(int(ranges[parent].lower), int(ranges[parent].upper) + 1)
        if not (wanted := set(map(label_key, as_list(values)))) or wanted - set(map(label_key, options)):
            raise SettingsError(f"Bad condition for {name!r}: {parent!r} takes the values {listed(options)}.")
        absent_at = [option for option in options if label_key(option) not in wanted]
        found[name] = Condition(parent=parent, absent_at=absent_at, filler=middles[name])
    return found
