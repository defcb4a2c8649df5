"""The columns that hold the outputs' gradients, whose names follow a template such as `d_{output}_d_{input}`."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from mfgp_embed.data.names import find, without_unit
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError

_OUTPUT, _INPUT = "{output}", "{input}"
_MARK = r"(?:d|\u2202|partial|grad|gradient|deriv|derivative|sens|sensitivity|adj|adjoint|wrt|by)"


class Template:
    """The names of the columns of gradients, for the scalar `outputs` and curves of a fit."""

    def __init__(self, text: str, outputs: Sequence[str]) -> None:
        rest = text.replace(_OUTPUT, "", 1).replace(_INPUT, "", 1)
        if _INPUT not in text or re.search(r"\{\w*\}", rest) or text.strip() == _INPUT:
            raise DataError(
                f"Bad --gradient {text!r}. Write a column's name with {_OUTPUT} and {_INPUT} in place of those names, "
                "as in 'd_{output}_d_{input}'."
            )
        if _OUTPUT not in text and len(outputs) > 1:
            raise DataError(f"There are several outputs, so --gradient {text!r} must have {_OUTPUT} in it.")
        self.text, self._sole = text, outputs[0]

    def name(self, output: str, by: str) -> str:
        """The column of the derivative of `output` with respect to the input `by`."""
        return re.sub(r"\{output\}|\{input\}", lambda field: output if field[0] == _OUTPUT else by, self.text)

    def find(self, names: Iterable[str], outputs: Sequence[str], inputs: Sequence[str]) -> dict[str, tuple[str, str]]:
        """Those of `names` that follow the template, each with its output and input. An empty list allows any."""
        form = re.escape(self.text).replace(re.escape(_OUTPUT), f"(?P<output>{_any_of(outputs)})", 1)
        match = re.compile(form.replace(re.escape(_INPUT), f"(?P<input>{_any_of(inputs)})", 1), re.I).fullmatch
        spelt, pairs = {spell(name): name for spell in (without_unit, str) for name in (*outputs, *inputs)}, {}
        for name in names:
            if found := match(name) or match(without_unit(name)):
                parts = found.groupdict().get("output", self._sole), found["input"]
                output, by = (spelt.get(find(part, spelt, "--gradient") or "", part) for part in parts)
                pairs[name] = output, by
        return pairs


def read_gradients(
    table: Table, columns: Mapping[tuple[str, str], str], inputs: pd.DataFrame, scalars: pd.DataFrame
) -> np.ndarray:
    """`(n, scalars, D)`, from the column of each output and input. A run must have both for it to count."""
    values, gradients = table.results(list(columns.values())), np.full((*scalars.shape, inputs.shape[1]), np.nan)
    for (output, by), column in columns.items():
        if inputs[by].dtype == float:
            known = scalars[output].notna() & inputs[by].notna()
            gradients[:, scalars.columns.get_loc(output), inputs.columns.get_loc(by)] = values[column].where(known)
        elif values[column].fillna(0).any():
            raise DataError(f"The column {column!r} is a gradient by {by!r}, which holds labels. Try --ignore.")
    return gradients


def guess_gradients(inputs: Sequence[str], outputs: Sequence[str]) -> dict[str, str]:
    """The inputs whose names are those of gradients, each with the value of `--gradient` that would declare it."""
    own, gap = _any_of(outputs), r"[\W_]"
    starts = [rf"{_MARK}{gap}*({own})(?:{gap}*{_MARK}|{gap})", rf"({own}){gap}+{_MARK}"] * bool(outputs)
    starts += [rf"(?:grad|gradient|deriv|sens){gap}"] * (len(outputs) == 1)
    form, found = re.compile(rf"(?:{'|'.join(starts)}){gap}*(?P<input>{_any_of(inputs)})(?P<end>[)\]]?)", re.I), {}
    for name in inputs if outputs else ():
        if match := form.fullmatch(without_unit(name)):
            start, group = name[: match.start("input")], 1 if match[1] else 2
            if match[group]:
                start = start[: match.start(group)] + _OUTPUT + start[match.end(group) :]
            found[name] = start + _INPUT + match["end"]
    return found


def _any_of(names: Collection[str]) -> str:
    """A regular expression for one of the names, with or without its unit. With no names, it is one for any text."""
    return "|".join(re.escape(own) for name in names for own in dict.fromkeys([name, without_unit(name)])) or ".+"
