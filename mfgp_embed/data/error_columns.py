"""The columns that hold the outputs' standard errors."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mfgp_embed.data.names import as_list, find, fold, listed, without_unit
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, did_you_mean

ErrorColumns = str | Sequence[str] | Mapping[str, str]
"""Words such as `drag=drag_se`, or a mapping from outputs to columns."""

_GAP = r"[\W_]*"
_PLAIN = rf"s\.?e\.?|sem|mcse|(std|standard){_GAP}err(or)?|uncertainty"
_BESIDE_OUTPUT = rf"{_PLAIN}|sd|std|st?d?{_GAP}dev|standard{_GAP}deviation|sigma|\u03c3|err|error|unc|noise"


def pair_errors(given: ErrorColumns, outputs: Sequence[str]) -> dict[str, str]:
    """Map each output or curve that `given` names, in the spelling of `outputs`, to its column of standard errors."""
    pairs: dict[str, str] = {}
    for word in [f"{name}={own}" for name, own in given.items()] if isinstance(given, Mapping) else as_list(given):
        output, column = _split(word, outputs)
        if output in pairs:
            raise DataError(f"--se is given twice for {output!r}. An output has one column of standard errors.")
        pairs[output] = column
    return pairs


def error_columns(pairs: Mapping[str, str], curves: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """`pairs` with an entry for each column of a curve. In `Cp@*=se@*`, both stars stand for the same text."""
    columns: dict[str, str] = {}
    for output, column in pairs.items():
        if output not in curves or "*" not in column:
            columns |= dict.fromkeys(curves.get(output, [output]), column)
            continue
        if output.count("*") != 1 or column.count("*") != 1:
            raise DataError(f"In --se {output}={column}, each side must have one *, which stands for the same text.")
        start, end = map(len, output.split("*"))
        columns |= {name: column.replace("*", name[start : len(name) - end]) for name in curves[output]}
    return columns


def find_errors(table: Table, pairs: Mapping[str, str], curves: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """Those of `error_columns` that a table has, in its spelling. Each of `pairs` must have one."""
    errors: dict[str, str] = {}
    for output, typed in pairs.items():
        columns = error_columns({output: typed}, curves)
        if not any(map(table.find, columns.values())):
            table.require(list(columns.values())[:1])
        errors |= {name: own for name, column in columns.items() if (own := table.find(column))}
    return errors


def read_errors(table: Table, columns: Mapping[str, str], outputs: Sequence[str], known: Any = True) -> pd.DataFrame:
    """The `(n, m)` standard errors of `outputs`, with NaN for an unknown one.

    :param columns: the result of `error_columns`.
    :param known: the mask of the outputs that have a value. The others' standard errors are passed over.
    """
    found = table.results(list(dict.fromkeys(columns.values())))
    errors = np.where(known, found.reindex(columns=list(map(columns.get, outputs))), np.nan)
    for row, column in np.argwhere(errors < 0)[:1].tolist():
        raise DataError(
            f"{table.place(row, columns[outputs[column]])}: the standard error {errors[row, column]:g} is negative. "
            "Correct it, or leave the cell blank if it is unknown."
        )
    return pd.DataFrame(errors, columns=list(outputs))


def guess_errors(inputs: Sequence[str], outputs: Sequence[str]) -> dict[str, str]:
    """The inputs whose names are those of standard errors, each with the value of `--se` that would declare it."""
    found = {}
    for output in outputs:
        own = re.escape(fold(without_unit(output)))
        form = re.compile(rf"{own}{_GAP}({_BESIDE_OUTPUT})\W*|({_BESIDE_OUTPUT})({_GAP}of)?{_GAP}{own}\W*")
        for name in inputs:
            if any(form.fullmatch(fold(each)) for each in (name, without_unit(name))):
                found[name] = f"{output}={name}"
    for name in inputs:
        if re.fullmatch(_PLAIN, fold(without_unit(name))) and without_unit(name) != "Se":  # which is selenium
            found.setdefault(name, f"{outputs[0] if len(outputs) == 1 else 'OUTPUT'}={name}")
    return found


def _split(word: str, outputs: Sequence[str]) -> tuple[str, str]:
    """Names may hold an equals sign too, so the word is parted at the one that follows an output."""
    for cut in (sign.start() for sign in re.finditer("=", word)):
        if (output := find(word[:cut].strip(), outputs, "--se")) and word[cut + 1 :].strip():
            return output, word[cut + 1 :].strip()
    if "=" not in word and word.strip() and len(outputs) == 1:
        return outputs[0], word.strip()
    hint = did_you_mean(word.partition("=")[0], outputs) if "=" in word else ""
    raise DataError(f"Bad --se {word!r}. Write OUTPUT=COLUMN, where the outputs are {listed(outputs)}.{hint}")
