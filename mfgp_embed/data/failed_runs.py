"""Runs without a result: their outputs are empty or a failure code, or their state says that they did not finish."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from mfgp_embed.data.names import listed
from mfgp_embed.data.table import Table
from mfgp_embed.errors import warn

_NAME_OF_STATES = re.compile(r"((trial|run|job)[ _]?)?(state|status)", re.IGNORECASE)
# The words of Optuna, Ax and batch systems, with the prefix that an enumeration is printed with.
_FINISHED = re.compile(r"(\w+\.)?(completed?|finished|done|ok|success(ful)?|succeeded|converged)", re.IGNORECASE)
_UNFINISHED = re.compile(
    r"(\w+\.)?(pruned|(early.?)?stopped|abandoned|aborted|cancell?ed|killed|fail(ed|ure)?|error|crashed|diverged|stale"
    r"|timeout|(un|in|not.?)(converged|finished|completed?)|running|waiting|pending|queued|candidate|staged)",
    re.IGNORECASE,
)


def find_states(table: Table, used: Collection[str]) -> list[str]:
    """The columns, other than `used`, that say whether each run finished."""
    named = [name for name in table.names if _NAME_OF_STATES.fullmatch(name) and name not in used]
    return [name for name in named if any(map(_FINISHED.fullmatch, table.text(name)))]


def read_results(
    table: Table, groups: Mapping[str, Sequence[str]], states: Sequence[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The outputs, with NaN in a run that did not finish, and the mask of the runs that failed for each group.

    :param groups: the columns of each scalar output and curve.
    :param states: the result of `find_states`.
    """
    outputs = table.results([name for columns in groups.values() for name in columns])
    for name in states:
        words = pd.Series(table.text(name), dtype=object)
        unfinished = (words.map(_UNFINISHED.fullmatch).notna() & outputs.notna().any(axis=1)).to_numpy()
        if unfinished.any():
            outputs[unfinished] = np.nan
            warn(
                f"The column {name!r} says {listed(words[unfinished].unique())} in {unfinished.sum():,} runs "
                f"({table.describe(unfinished)}), so their values are not taken for results. To use them, change "
                "their state."
            )
    return outputs, pd.DataFrame({name: outputs[list(own)].isna().all(axis=1) for name, own in groups.items()})


def warn_of_failures(table: Table, failed: pd.DataFrame) -> None:
    """Name the rows in the mask of `read_results`."""
    for name, mask in failed.loc[:, failed.any()].items():
        warn(
            f"The output {name!r} has no value in {mask.sum():,} of {len(mask):,} runs, which are left out for that "
            f"output ({table.describe(mask.to_numpy())})."
        )
