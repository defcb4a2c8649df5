"""The columns that hold the outputs' gradients, whose names follow a template such as `d_{output}_d_{input}`."""

import re
from collections.abc import Collection, Sequence

from mfgp_embed.data.names import fold, without_unit
from mfgp_embed.errors import DataError

_OUTPUT, _INPUT = "{output}", "{input}"
_GAP = r"[\W_]*?"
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
        self._pieces = re.split(r"(\{output\}|\{input\})", fold(text))

    def name(self, output: str, by: str) -> str:
        """The column of the derivative of `output` with respect to the input `by`."""
        return re.sub(r"\{output\}|\{input\}", lambda field: output if field[0] == _OUTPUT else by, self.text)

    def find(self, names: Collection[str]) -> dict[str, tuple[str | None, str | None]]:
        """Those of `names` that follow the template, each with the output and the input that it is about.

        These are among `names`, with or without their units. One of the two, but not both, may be None for unknown.
        """
        known: dict[str, list[str]] = {}
        for name in filter(None, names):
            for key in {fold(name), fold(without_unit(name))}:
                known.setdefault(key, []).append(name)
        found = {}
        for name in names:
            pairs = [
                (output, by)
                for text in dict.fromkeys(map(fold, (name, without_unit(name))))
                for left, right in self._read(text)
                for output in known.get(fold(self._sole) if left is None else left, [None])
                for by in known.get(right, [None])
                if (output or by) and name not in (output, by)
            ]
            if pairs:  # Of names that differ in letter case alone, take the one that is spelt so.
                found[name] = max(pairs, key=lambda pair: sum(2 + (without_unit(own) in name) for own in pair if own))
        return found

    def _read(self, text: str) -> list[tuple[str | None, str]]:
        """Every way to fill the fields with parts of `text`, as (output, input)."""
        start, first, *middle, end = self._pieces
        if not (text.startswith(start) and text.endswith(end)):
            return []
        inner = text[len(start) : len(text) - len(end)]
        if not middle:
            return [(None, inner)]
        cuts = [cut for cut in range(1, len(inner)) if inner.startswith(middle[0], cut)]
        parts = [(inner[:cut], inner[cut + len(middle[0]) :]) for cut in cuts]
        return [(left, right) if first == _OUTPUT else (right, left) for left, right in parts]


def guess_gradients(inputs: Sequence[str], outputs: Sequence[str]) -> dict[str, str]:
    """The inputs whose names are those of gradients, each with the value of `--gradient` that would declare it."""
    known = {fold(spell(name)) for name in inputs for spell in (str, without_unit)}
    forms = [
        re.compile(rf"({before}){own}({between})", re.IGNORECASE)
        for own in {re.escape(without_unit(output)) for output in outputs}
        for before, between in (
            (_MARK + _GAP, rf"{_GAP}{_MARK}[\W_]*"),
            (_MARK + _GAP, r"[\W_]+"),
            ("", rf"[\W_]+{_MARK}[\W_]*"),
        )
    ]
    forms += [re.compile(r"()((?:grad|gradient|deriv|sens)[\W_]+)", re.IGNORECASE)] * (len(outputs) == 1)
    found: dict[str, str] = {}
    for name in inputs:
        for match in filter(None, (form.match(name) for form in forms)):
            rest = name[match.end() :]
            for end in ("", ")", "]"):
                if rest.endswith(end) and fold(without_unit(rest.removesuffix(end))) in known:
                    field = _OUTPUT * (match.end(1) < match.start(2))
                    found.setdefault(name, f"{match[1]}{field}{match[2]}{_INPUT}{end}")
    return found
