"""The errors and warnings that this package raises."""

import inspect
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType


class MfgpError(Exception):
    """A fault that the user can mend. The command line prints it and exits with status 2."""


class DataError(MfgpError, ValueError):
    """A table or an array cannot be used as it is."""


class DataTypeError(DataError, TypeError):
    """A cell holds an object that is neither a number nor text. scikit-learn expects a `TypeError` for that."""


class SettingsError(MfgpError, ValueError):
    """A setting, flag or argument has a value that cannot be used."""


class ModelFileError(MfgpError, ValueError):
    """A saved model or a checkpoint is damaged, foreign, too new or from another fit."""


class MissingExtraError(MfgpError, ImportError):
    """A feature needs an optional dependency that is not installed."""


class MfgpWarning(UserWarning):
    """The base of this package's warnings."""


class DataWarning(MfgpWarning):
    """The data can be used, but may not be what was meant."""


class ConvergenceWarning(MfgpWarning):
    """The chains disagree or are too short, or an iteration stopped at its cap."""


class OverfittingWarning(MfgpWarning):
    """There are too few runs to trust a single projection."""


class ExtrapolationWarning(MfgpWarning):
    """A prediction was asked for at points that are unlike the training runs."""


class ApproximationWarning(MfgpWarning):
    """The table is large enough that sampling uses an approximate likelihood."""


class NumericalWarning(MfgpWarning):
    """A covariance matrix needed so much jitter that a result may be affected."""


def warn(message: str, category: type[MfgpWarning] = DataWarning) -> None:
    """Issue a warning at the line that called into this package."""
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("mfgp_embed.", "torch.utils._contextlib")):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def did_you_mean(word: object, choices: Iterable[object]) -> str:
    """Return a sentence, with a leading space, that names the choice nearest to `word`; empty if none is near."""
    by_key = {str(choice).casefold(): choice for choice in choices}
    nearest = get_close_matches(str(word).casefold(), by_key, n=1, cutoff=0.5)
    return f" Did you mean {by_key[nearest[0]]!r}?" if nearest else ""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, which is not installed. Install the '{extra}' extra: "
            f'run pip install ".[{extra}]" in a checkout of mfgp-embed.'
        ) from error
