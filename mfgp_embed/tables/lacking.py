"""Inputs that a level lacks, as a cheap model may have no flap angle."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from mfgp_embed.data.levels import Label
from mfgp_embed.data.names import listed
from mfgp_embed.errors import DataError, DataWarning, did_you_mean


class LackingInputWarning(DataWarning):
    """No run of a level has a value of some input."""


def find_lacking(
    blank: np.ndarray,
    index: np.ndarray,
    names: Sequence[str],
    levels: Sequence[Label],
    place: Callable[[int, str], str],
    text: Callable[[int, str], str] | None = None,
) -> np.ndarray:
    """Return the (L, D) mask of the inputs that each level lacks, and warn of them.

    Args:
        blank: (n, D) mask of the cells that have no value.
        index: (n,) the level of each run.
        names: The D inputs' names.
        levels: The L levels' labels.
        place: Says where a run's cell of an input is.
        text: Gives that cell's text, if it has any.

    Raises:
        DataError: An input is blank in only some of a level's runs, or a level has no input.
    """
    lacks = np.array([blank[index == level].all(0) for level in range(len(levels))])
    for run, column in np.argwhere(blank & ~lacks[index])[:1].tolist():
        own = blank[index == index[run], column]
        advice = "Fill it in or remove the row."
        if own.sum() > 1:
            where = f" of level {levels[index[run]]!r}" * (len(levels) > 1)
            advice = (
                f"It is blank in {own.sum():,} of the {len(own):,} runs{where}, and an input must be given in all of a "
                "level's runs or in none. Fill it in, or leave the column out (--ignore at the command line)."
            )
        cell = text(run, names[column]).strip() if text else ""
        fault = f"{cell!r:.40} is not a finite number or a label" if cell else "the value is missing"
        raise DataError(f"{place(run, names[column])}: {fault}. {advice}")
    for level, own in zip(levels, lacks, strict=True):
        absent = [name for name, lacked in zip(names, own, strict=True) if lacked]
        if own.all():
            raise DataError(f"The level {level!r} has none of the inputs {listed(absent)}.")
        if absent:
            unshared = [name for name, other in zip(names, lacks.any(0) & ~own, strict=True) if other]
            hint = did_you_mean(absent[0], unshared)
            warnings.warn(
                f"The level {level!r} lacks the input {listed(absent)}, so that level is taken not to depend on it. "
                f"If a column is misspelt or was left out by mistake, mend the table.{hint}",
                LackingInputWarning,
                stacklevel=3,
            )
    return lacks
