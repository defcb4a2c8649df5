"""Which output a plot is of."""

from mfgp_embed.data.names import listed
from mfgp_embed.errors import SettingsError, did_you_mean
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import FittedOutput


def chosen(names: list[str], given: str | int | None, kind: str) -> str:
    """One of some names, given itself or its position. `None` will do where there is only one."""
    if not names:
        raise SettingsError(f"This plot needs a model with a {kind}.")
    if given is None and len(names) > 1:
        raise SettingsError(f"Say which {kind} is meant: {listed(names)}.")
    if given in names:
        return str(given)
    if given is None or (isinstance(given, int) and 0 <= given < len(names)):
        return names[given or 0]
    raise SettingsError(f"Unknown {kind} {given!r}. The {kind}s are {listed(names)}.{did_you_mean(given, names)}")


def curve_of(fit: Fit, output: str | int | None) -> FittedCurve:
    """A curve by its pattern, or its position among the curves."""
    curves = {curve.name: curve for curve in fit.curves}
    return curves[chosen(list(curves), output, "curve")]


def described(fit: Fit, output: str | int | None) -> FittedOutput:
    """A scalar output, or what describes a whole curve."""
    if output in fit.data.curves or (not fit.outputs and output in (None, 0)):
        return curve_of(fit, output).overall
    return fit.output(output)
