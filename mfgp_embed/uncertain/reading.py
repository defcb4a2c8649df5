"""One input's distribution, from a user's entry: by scipy's parameters, by its moments or ends, or by its values."""

import math
import numbers
import sys
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from mfgp_embed.data.categories import label_key, label_text
from mfgp_embed.data.names import listed
from mfgp_embed.data.notation import to_number
from mfgp_embed.errors import SettingsError, did_you_mean, warn
from mfgp_embed.uncertain.marginals import Continuous, Discrete, Marginal

EXAMPLE = "{distribution: norm, mean: 0.5, sd: 0.1}"

_FAMILIES = {k: v for k, v in vars(stats).items() if isinstance(v, stats.rv_continuous | stats.rv_discrete)} | {
    "normal": stats.norm,
    "gaussian": stats.norm,
    "lognormal": stats.lognorm,
    "triangular": stats.triang,
    "exponential": stats.expon,
    "weibull": stats.weibull_min,
    "gumbel": stats.gumbel_r,
    "frechet": stats.invweibull,
}
_ROUNDED = 0.011  # Probabilities may miss a sum of 1 by this much, as three of 0.33 do.
_LEAST_MASS = 1e-250  # of a truncated distribution, so that its own tails do not underflow
_COUNTED_TAIL, _MOST_COUNTS = 1e-15, 10**7  # A distribution of whole numbers is listed out to this tail probability.
_SHAPES = np.geomspace(1e-5, 1e10, 1501)  # the grid on which a shape is bracketed


def is_number(value: object) -> bool:
    """Whether a user's value is a finite number."""
    if isinstance(value, int):  # which may be too large for a float
        return not isinstance(value, bool) and abs(value) <= sys.float_info.max
    return isinstance(value, numbers.Real) and math.isfinite(value)


def read_marginal(name: str, entry: Any, labelled: bool = False) -> Marginal:
    """The distribution in a mapping, a scipy object, a list of equally likely values, or probabilities by value."""
    try:
        if labelled:
            return _over_labels(entry)
        if isinstance(entry, list | tuple | np.ndarray | pd.Series) or _lists_values(entry):
            return _over_numbers(name, entry)
        return _from_mapping(name, dict(entry)) if isinstance(entry, Mapping) else _from_scipy(name, entry)
    except SettingsError as error:
        raise SettingsError(f"The input {name!r}: {error}") from None


def _lists_values(entry: Any) -> bool:
    return isinstance(entry, Mapping) and all(key == "choices" or math.isfinite(to_number(str(key))) for key in entry)


def _chances(entry: Any) -> list[tuple[Any, Any]]:
    """Pairs of a value and its probability."""
    if isinstance(entry, Mapping) and list(entry) == ["choices"] and isinstance(entry["choices"], list | tuple):
        entry = entry["choices"]
    if isinstance(entry, Mapping | pd.Series):
        return list(entry.items())
    cells = list(entry) if isinstance(entry, list | tuple | np.ndarray) else [entry]
    return [(cell, 1 / len(cells)) for cell in cells]


def _possible(pairs: list[tuple[Any, Any]], needs: str) -> pd.Series:
    """The positive probabilities, by value."""
    if not pairs or not all(is_number(chance) and chance >= 0 for _, chance in pairs):
        raise SettingsError(needs)
    if abs((total := sum(chance for _, chance in pairs)) - 1) > _ROUNDED:
        raise SettingsError(f"its probabilities add up to {total:g}, and must add up to 1.")
    return pd.Series([chance for _, chance in pairs], [cell for cell, _ in pairs]).loc[lambda chances: chances > 0]


def _over_labels(entry: Any) -> Discrete:
    pairs = _chances(entry)
    needs = f"it is labelled, so it needs a label, a list of them, or probabilities by label, not {entry!r:.60}."
    if not all(isinstance(cell, str | numbers.Real) for cell, _ in pairs):
        raise SettingsError(needs)
    if len({label_key(cell) for cell, _ in pairs}) < len(pairs):
        raise SettingsError("it is given a label twice. Give probabilities by label instead.")
    chances = _possible([(label_text(cell), chance) for cell, chance in pairs], needs)
    return Discrete(f"{len(chances)} labels", np.arange(len(chances)), chances.to_numpy(), list(chances.index))


def _over_numbers(name: str, entry: Any) -> Discrete:
    pairs = [(to_number(str(cell)), chance) for cell, chance in _chances(entry)]
    needs = f"it needs a list of numbers, or probabilities by number such as {{2: 0.7, 5: 0.3}}, not {entry!r:.60}."
    if not all(is_number(cell) for cell, _ in pairs):
        raise SettingsError(needs)
    chances = _possible(pairs, needs).groupby(level=0).sum()
    if isinstance(entry, list | tuple) and len(entry) == len(chances) == 2:
        first, last = chances.index
        warn(
            f"The input {name!r} takes only the two values {first:g} and {last:g}. For the range between them, write "
            f"{{distribution: uniform, lower: {first:g}, upper: {last:g}}}, and otherwise {{choices: {list(entry)}}}."
        )
    return Discrete(f"{len(chances)} values", chances.index.to_numpy(), chances.to_numpy())


def _from_scipy(name: str, frozen: Any, lower: float = -math.inf, upper: float = math.inf) -> Marginal:
    if isinstance(frozen, stats.rv_continuous | stats.rv_discrete) and frozen.numargs:
        raise SettingsError(f"it needs its parameters: {frozen.name}({frozen.shapes}).")
    family = getattr(frozen, "dist", frozen)
    kind = getattr(family, "name", type(family).__name__)
    if hasattr(frozen, "iccdf"):  # scipy's newer classes
        renamed = {"ppf": "icdf", "isf": "iccdf", "sf": "ccdf", "std": "standard_deviation"}
        methods = [*renamed, "cdf", "mean", "support"]
        frozen = SimpleNamespace(**{method: getattr(frozen, renamed.get(method, method)) for method in methods})
    if not hasattr(frozen, "isf"):
        raise SettingsError(f"it needs a number, or a distribution such as {EXAMPLE}, not {frozen!r:.60}.")
    if np.isnan(frozen.support()).any():
        raise SettingsError(f"{kind} does not allow these parameters, so its values are not finite. See scipy.stats.")
    if isinstance(family, stats.rv_discrete):
        first, last = frozen.ppf([_COUNTED_TAIL, 1 - _COUNTED_TAIL])
        if not last - first < _MOST_COUNTS:
            raise SettingsError(f"{kind} has more than {_MOST_COUNTS:,} values here. Use a continuous distribution.")
        values = np.asarray(getattr(frozen, "xk", np.arange(first, last + 1)), float)
        return Discrete(kind, values[frozen.pmf(values) > 0], frozen.pmf(values)[frozen.pmf(values) > 0])
    marginal = Continuous(kind, frozen, lower, upper)
    if not marginal.mass > _LEAST_MASS:
        raise SettingsError(f"it almost never lies between {lower:g} and {upper:g}. Widen the bounds.")
    if kind == "truncnorm":
        given = dict(zip(("a", "b", "loc"), frozen.args, strict=False)) | frozen.kwds
        if given["a"] < (loc := given.get("loc", 0)) < given["b"] and not marginal.lower < loc < marginal.upper:
            warn(
                f"The input {name!r} lies between {marginal.lower:g} and {marginal.upper:g}, since truncnorm's a and b "
                f"count standard deviations. To cut it at {given['a']:g} and {given['b']:g}, give lower and upper."
            )
    return marginal


def _from_mapping(name: str, entry: dict[Any, Any]) -> Marginal:
    entry = {str(key).lower().replace("std", "sd"): value for key, value in entry.items()}
    word = entry.pop("distribution", None)
    if not isinstance(word, str):
        raise SettingsError(f"it needs the name of a distribution, as in {EXAMPLE}.")
    if (family := _FAMILIES.get(word.lower().replace("-", ""))) is None:
        raise SettingsError(f"scipy.stats has no distribution {word!r}.{did_you_mean(word, _FAMILIES)}")
    if family is stats.truncnorm and not entry.keys() & {"a", "b"}:
        family = stats.norm
    shapes = family.shapes.split(", ") if family.shapes else []
    entry = _checked(family, shapes, entry)
    lower, upper = entry.pop("lower", -math.inf), entry.pop("upper", math.inf)
    if lower >= upper:
        raise SettingsError(f"lower ({lower:g}) must be below upper ({upper:g}). Swap them, or give one number.")
    if not entry.keys() & {"loc", "scale"} and math.isfinite(upper - lower):
        entry = _shapes_from_ends(family, entry, lower, upper)
    if entry.keys() & {"mean", "sd"}:
        entry = _from_moments(family, shapes, entry)
    if missing := [shape for shape in shapes if shape not in entry]:
        raise SettingsError(f"{family.name} also needs {listed(missing)}.")
    if "mode" in entry:
        raise SettingsError("mode goes with lower and upper, in place of c, loc and scale.")
    first, last = family.support(**entry)
    if not entry.keys() & {"loc", "scale"} and math.isfinite(last - first):  # A bounded shape is stretched to its ends.
        if math.isfinite(upper - lower):
            scale = (upper - lower) / (last - first)
            entry |= {"loc": lower - scale * first, "scale": scale}
        elif math.isfinite(lower) or math.isfinite(upper) or family is stats.uniform:
            raise SettingsError(f"{family.name} needs both lower and upper.")
    marginal = _from_scipy(name, family(**entry), lower, upper)
    if isinstance(marginal, Continuous) and first == entry.get("loc") != 0 and "scale" not in entry:
        warn(
            f"The input {name!r} has the mean {marginal.moments[0]:.4g}, since loc is the least value of "
            f"{family.name} and its scale is 1. Give mean and sd instead, or give scale too."
        )
    return marginal


def _checked(family: Any, shapes: list[str], entry: dict[str, Any]) -> dict[str, float]:
    """The parameters, with a coefficient of variation as a standard deviation."""
    known = [*shapes, "loc"]
    if isinstance(family, stats.rv_continuous):
        known += ["scale", "mean", "sd", "cov", "lower", "upper", *(["mode"] if family is stats.triang else [])]
    spelled = {key.lower(): key for key in known}
    for key, value in entry.items():
        if key not in spelled:
            raise SettingsError(f"{family.name} has no parameter {key!r}. It has {listed(known)}.")
        if not is_number(value) and not (key in ("lower", "upper", "a", "b") and value in (-math.inf, math.inf)):
            raise SettingsError(f"{key} must be a finite number, not {value!r:.40}.")
        if key in ("scale", "sd", "cov") and value <= 0:
            raise SettingsError(f"{key} must be positive. For an input that is fixed, give one number.")
    if "cov" in entry:
        if "sd" in entry or not entry.get("mean"):
            raise SettingsError("cov is sd over mean, so it goes with a mean that is not 0, and with no sd.")
        entry["sd"] = entry.pop("cov") * abs(entry["mean"])
    return {spelled[key]: value for key, value in entry.items()}


def _shapes_from_ends(family: Any, entry: dict[str, float], lower: float, upper: float) -> dict[str, float]:
    """The parameters, with shapes in place of what engineers state beside a distribution's ends."""
    if family is stats.triang and entry.keys() <= {"mode"}:
        if not lower <= (mode := entry.get("mode", (lower + upper) / 2)) <= upper:
            raise SettingsError(f"mode ({mode:g}) must lie between lower and upper.")
        return {"c": (mode - lower) / (upper - lower)}
    if family is stats.beta and entry.keys() == {"mean", "sd"}:
        share = (entry["mean"] - lower) / (upper - lower)
        if (size := share * (1 - share) * ((upper - lower) / entry["sd"]) ** 2 - 1) <= 0:
            raise SettingsError(f"no distribution between {lower:g} and {upper:g} has that mean and sd.")
        return {"a": share * size, "b": (1 - share) * size}
    return {"a": lower, "b": upper} if family.name in ("loguniform", "reciprocal") and not entry else entry


def _from_moments(family: Any, shapes: list[str], entry: dict[str, float]) -> dict[str, float]:
    """The parameters that give a mean and sd. A positive family starts at 0, unless its shape cannot adapt."""
    if family.name == "truncnorm":  # its moments are meant as those before the cut, as with lower and upper
        raise SettingsError("truncnorm's a and b go with loc and scale. With mean and sd, give lower and upper.")
    mean, sd, loc = entry.pop("mean", None), entry.pop("sd", None), entry.get("loc", 0.0)
    missing, positive = [shape for shape in shapes if shape not in entry], (family.a, family.b) == (0, math.inf)
    from_loc = positive and (sd is None) != bool(missing)
    if mean is None or "scale" in entry or (not from_loc and (sd is None or "loc" in entry)):
        raise SettingsError("give both mean and sd, in place of loc and scale.")
    if len(missing) > from_loc:
        raise SettingsError(f"{family.name} also needs {listed(missing)}{', or lower and upper' * (family.b == 1)}.")
    if from_loc and mean <= loc:
        raise SettingsError(f"{family.name} lies above {loc:g}, so its mean cannot be {mean:g}.")

    def standard(shape: Any = None) -> tuple[Any, Any]:
        with np.errstate(all="ignore"):
            centre, variance = family.stats(*(entry.get(each, shape) for each in shapes))
            return centre, np.sqrt(variance)

    if missing and sd is not None:

        def excess(shape: Any) -> Any:
            return np.divide(*standard(shape)) - (mean - loc) / sd

        with np.errstate(all="ignore"):
            signs = np.sign(excess(_SHAPES))
            if (crossing := np.flatnonzero(signs[:-1] * signs[1:] <= 0)).size == 0:
                raise SettingsError(f"no {family.name} has the mean {mean:g} and the sd {sd:g}.")
            entry[missing[0]] = optimize.brentq(excess, *_SHAPES[crossing[-1] :][:2])  # small ones may lack moments
    centre, spread = map(float, standard())
    scale = (mean - loc) / centre if from_loc or sd is None else sd / spread
    if not 0 < scale < math.inf:
        raise SettingsError(f"this {family.name} has no finite mean and sd. Give loc and scale.")
    return entry | {"loc": loc if from_loc else mean - scale * centre, "scale": scale}
