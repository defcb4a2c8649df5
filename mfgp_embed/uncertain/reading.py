"""One input's distribution, from a user's entry: by scipy's parameters, by its moments or ends, or by its values."""

import math
import numbers
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from mfgp_embed.data.categories import label_key, label_text
from mfgp_embed.data.names import as_list, listed
from mfgp_embed.data.notation import is_finite_number, to_number
from mfgp_embed.errors import SettingsError, did_you_mean, warn
from mfgp_embed.uncertain.marginals import Marginal, continuous, discrete

EXAMPLE = "{distribution: norm, mean: 0.5, sd: 0.1}"
ROUNDED = 0.011
"""Probabilities may miss a sum of 1 by this much, as three of 0.33 do."""

_FAMILIES = {k: v for k, v in vars(stats).items() if isinstance(v, stats.rv_continuous | stats.rv_discrete)}
_FAMILIES |= {"normal": stats.norm, "gaussian": stats.norm, "lognormal": stats.lognorm, "triangular": stats.triang}
_FAMILIES |= {"exponential": stats.expon, "weibull": stats.weibull_min, "gumbel": stats.gumbel_r}
_FAMILIES |= {"frechet": stats.invweibull}
_COUNTED_TAIL, _MOST_COUNTS = 1e-15, 10**7  # A distribution of whole numbers is listed out to this tail probability.
_SHAPES = np.geomspace(1e-5, 1e10, 1501)  # the grid on which a shape is bracketed


def read_marginal(name: str, entry: Any, labelled: bool = False) -> Marginal:
    """The distribution in a mapping, a scipy object, a list of equally likely values, or probabilities by value."""
    try:
        if isinstance(entry, Mapping) and not labelled and not all(map(_names_values, entry)):
            return _from_mapping(name, entry)
        if labelled or pd.api.types.is_list_like(entry):
            return _from_values(name, entry, labelled)
        return _from_scipy(name, entry)
    except SettingsError as error:
        raise SettingsError(f"The input {name!r}: {error}") from None


def _names_values(key: Any) -> bool:
    return key == "choices" or math.isfinite(to_number(str(key)))


def _from_values(name: str, entry: Any, labelled: bool) -> Marginal:
    given = entry["choices"] if isinstance(entry, Mapping) and list(entry) == ["choices"] else entry
    cells = as_list(given)
    pairs = list(given.items()) if isinstance(given, Mapping | pd.Series) else [(c, 1 / len(cells)) for c in cells]
    values = [label_text(cell) if labelled else to_number(str(cell)) for cell, _ in pairs]
    valid = [isinstance(cell, str | numbers.Real) for cell, _ in pairs] if labelled else np.isfinite(values)
    if not pairs or not all(valid) or not all(is_finite_number(chance) and chance >= 0 for _, chance in pairs):
        needs = "is labelled, so it needs a label, a list of them" if labelled else "needs a list of numbers"
        raise SettingsError(f"it {needs}, or a mapping from each to its probability, not {entry!r:.60}.")
    chances = pd.Series([chance for _, chance in pairs], values, float)
    if abs(chances.sum() - 1) > ROUNDED:
        raise SettingsError(f"its probabilities add up to {chances.sum():g}, and must add up to 1.")
    if labelled and len(set(map(label_key, values))) < len(values):
        raise SettingsError("it is given a label twice. Give probabilities by label instead.")
    chances = chances[chances > 0].groupby(level=0, sort=not labelled).sum()
    if labelled:
        return discrete(f"{len(chances)} labels", np.arange(len(chances)), chances.to_numpy(), list(chances.index))
    if isinstance(entry, list | tuple) and len(entry) == len(chances) == 2:
        first, last = chances.index
        warn(
            f"The input {name!r} takes only the two values {first:g} and {last:g}. For the range between them, write "
            f"{{distribution: uniform, lower: {first:g}, upper: {last:g}}}, and otherwise {{choices: {list(entry)}}}."
        )
    return discrete(f"{len(chances)} values", chances.index.to_numpy(), chances.to_numpy())


def _from_scipy(name: str, frozen: Any, lower: float = -math.inf, upper: float = math.inf) -> Marginal:
    if isinstance(frozen, stats.rv_continuous | stats.rv_discrete) and frozen.numargs:
        raise SettingsError(f"it needs its parameters: {frozen.name}({frozen.shapes}).")
    family = getattr(frozen, "dist", frozen)
    kind = getattr(family, "name", type(family).__name__)
    is_discrete = {"rv_discrete", "DiscreteDistribution"} & {each.__name__ for each in type(family).__mro__}
    if hasattr(new := frozen, "iccdf"):  # scipy's newer classes, whose bases are not public
        family = frozen = SimpleNamespace(ppf=new.icdf, isf=new.iccdf, cdf=new.cdf, sf=new.ccdf, support=new.support)
        frozen.mean, frozen.std, frozen.pmf = new.mean, new.standard_deviation, getattr(new, "pmf", None)
    if not hasattr(frozen, "isf"):
        raise SettingsError(f"it needs a number, or a distribution such as {EXAMPLE}, not {frozen!r:.60}.")
    if np.isnan(frozen.support()).any():
        raise SettingsError(f"{kind} does not allow these parameters, so its values are not finite. See scipy.stats.")
    if is_discrete:
        given = _parameters(family, frozen)
        loc = given.pop("loc", 0)  # It is added last, since a value that rounding has moved has no probability.
        first, last = family.ppf([_COUNTED_TAIL, 1 - _COUNTED_TAIL], **given)
        if not last - first < _MOST_COUNTS:
            raise SettingsError(f"{kind} has more than {_MOST_COUNTS:,} values here. Use a continuous distribution.")
        values = np.asarray(getattr(family, "xk", np.arange(first, last + 1)), float)
        return discrete(kind, values + loc, family.pmf(values, **given))
    if kind == "truncnorm":
        given, (first, last) = _parameters(family, frozen), frozen.support()
        if given["a"] < (loc := given.get("loc", 0)) < given["b"] and not first < loc < last:
            warn(
                f"The input {name!r} lies between {first:g} and {last:g}, since truncnorm's a and b count standard "
                f"deviations. To cut it at {given['a']:g} and {given['b']:g}, give lower and upper."
            )
    return continuous(kind, frozen, lower, upper)


def _from_mapping(name: str, entry: Mapping[Any, Any]) -> Marginal:
    family, given = _checked({"sd" if str(key).lower() == "std" else str(key).lower(): entry[key] for key in entry})
    lower, upper = given.pop("lower", -math.inf), given.pop("upper", math.inf)
    if lower >= upper:
        raise SettingsError(f"lower ({lower:g}) must be below upper ({upper:g}). Swap them, or give one number.")
    if given.keys().isdisjoint({"loc", "scale"}) and math.isfinite(upper - lower):
        given = _shapes_from_ends(family, given, lower, upper)
    if given.keys() & {"mean", "sd"}:
        given = _from_moments(family, given)
    if "mode" in given:
        raise SettingsError("mode goes with lower and upper, in place of c, loc and scale.")
    if missing := [shape for shape in _shapes(family) if shape not in given]:
        raise SettingsError(f"{family.name} also needs {listed(missing)}.")
    first, last = family.support(**given)
    if given.keys().isdisjoint({"loc", "scale"}) and math.isfinite(last - first):  # It is stretched to its ends.
        if math.isfinite(scale := (upper - lower) / (last - first)):
            given |= {"loc": lower - scale * first, "scale": scale}
        elif math.isfinite(lower) or math.isfinite(upper) or family is stats.uniform:
            raise SettingsError(f"{family.name} needs both lower and upper.")
    marginal = _from_scipy(name, family(**given), lower, upper)
    if marginal.steps is None and first == given.get("loc") != 0 and "scale" not in given:
        warn(
            f"The input {name!r} has the mean {marginal.summary[0]:.4g}, since loc is the least value of "
            f"{family.name} and its scale is 1. Give mean and sd instead, or give scale too."
        )
    return marginal


def _shapes(family: Any) -> list[str]:
    return family.shapes.split(", ") if family.numargs else []


def _parameters(family: Any, frozen: Any) -> dict[str, Any]:
    """Those of a scipy object by name, whether they were given so or by position."""
    return {} if frozen is family else dict(zip([*_shapes(family), "loc"], frozen.args, strict=False)) | frozen.kwds


def _checked(entry: dict[str, Any]) -> tuple[Any, dict[str, float]]:
    """The family and its parameters, with a coefficient of variation as a standard deviation."""
    if not isinstance(word := entry.pop("distribution", None), str):
        raise SettingsError(f"it needs the name of a distribution, as in {EXAMPLE}.")
    if (family := _FAMILIES.get(word.lower().replace("-", ""))) is None:
        raise SettingsError(f"scipy.stats has no distribution {word!r}.{did_you_mean(word, _FAMILIES)}")
    family = stats.norm if family is stats.truncnorm and not entry.keys() & {"a", "b"} else family
    known = [*_shapes(family), "loc"]
    if isinstance(family, stats.rv_continuous):
        known += ["scale", "mean", "sd", "cov", "lower", "upper", *(["mode"] if family is stats.triang else [])]
    spelled = {key.lower(): key for key in known}
    for key, value in entry.items():
        if key not in spelled:
            raise SettingsError(f"{family.name} has no parameter {key!r}. It has {listed(known)}.")
        if not is_finite_number(value) and not (key in ("lower", "upper", "a", "b") and value in (-math.inf, math.inf)):
            raise SettingsError(f"{key} must be a finite number, not {value!r:.40}.")
        if key in ("scale", "sd", "cov") and value <= 0:
            raise SettingsError(f"{key} must be positive. For an input that is fixed, give one number.")
    if "cov" in entry:
        if "sd" in entry or not entry.get("mean"):
            raise SettingsError("cov is sd over mean, so it goes with a mean that is not 0, and with no sd.")
        entry["sd"] = entry.pop("cov") * abs(entry["mean"])
    return family, {spelled[key]: value for key, value in entry.items()}


def _shapes_from_ends(family: Any, given: dict[str, float], lower: float, upper: float) -> dict[str, float]:
    """The parameters, with shapes in place of what engineers state beside a distribution's ends."""
    if family is stats.triang and given.keys() <= {"mode"}:
        if not lower <= (mode := given.get("mode", (lower + upper) / 2)) <= upper:
            raise SettingsError(f"mode ({mode:g}) must lie between lower and upper.")
        return {"c": (mode - lower) / (upper - lower)}
    if family is stats.beta and given.keys() == {"mean", "sd"}:
        share = (given["mean"] - lower) / (upper - lower)
        if (size := share * (1 - share) * ((upper - lower) / given["sd"]) ** 2 - 1) <= 0:
            raise SettingsError(f"no distribution between {lower:g} and {upper:g} has that mean and sd.")
        return {"a": share * size, "b": (1 - share) * size}
    return {"a": lower, "b": upper} if family.name in ("loguniform", "reciprocal") and not given else given


@np.errstate(all="ignore")
def _from_moments(family: Any, given: dict[str, float]) -> dict[str, float]:
    """The parameters that give a mean and sd. A positive family starts at 0, unless its shape cannot adapt."""
    if family is stats.truncnorm:  # its moments are meant as those before the cut, as with lower and upper
        raise SettingsError("truncnorm's a and b go with loc and scale. With mean and sd, give lower and upper.")
    mean, sd, loc = given.pop("mean", None), given.pop("sd", None), given.get("loc", 0.0)
    missing = [shape for shape in _shapes(family) if shape not in given]
    from_loc = (family.a, family.b) == (0, math.inf) and (sd is None) != bool(missing)
    if mean is None or "scale" in given or (not from_loc and (sd is None or "loc" in given)):
        raise SettingsError("give both mean and sd, in place of loc and scale.")
    if len(missing) > from_loc:
        raise SettingsError(f"{family.name} also needs {listed(missing)}{', or lower and upper' * (family.b == 1)}.")
    if from_loc and mean <= loc:
        raise SettingsError(f"{family.name} lies above {loc:g}, so its mean cannot be {mean:g}.")

    def standard(shape: Any = None) -> tuple[Any, Any]:
        centre, variance = family.stats(*(given.get(each, shape) for each in _shapes(family)))
        return centre, np.sqrt(variance)

    if missing and sd is not None:
        signs = np.sign(np.divide(*standard(_SHAPES)) - (ratio := (mean - loc) / sd))
        if (crossing := np.flatnonzero(signs[:-1] * signs[1:] <= 0)).size == 0:
            raise SettingsError(f"no {family.name} has the mean {mean:g} and the sd {sd:g}.")
        bracket = _SHAPES[crossing[-1] :][:2]  # the last, since small shapes may lack moments
        given[missing[0]] = optimize.brentq(lambda shape: np.divide(*standard(shape)) - ratio, *bracket)
    centre, spread = map(float, standard())
    if not 0 < (scale := (mean - loc) / centre if from_loc or sd is None else sd / spread) < math.inf:
        raise SettingsError(f"this {family.name} has no finite mean and sd. Give loc and scale.")
    return given | {"loc": loc if from_loc else mean - scale * centre, "scale": scale}
