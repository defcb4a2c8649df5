"""The contract with a simulator: a folder per run, `inputs.json` in it before, and `outputs.json` after."""

import json
import math
import os
import shutil
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from mfgp_embed.errors import MfgpError, did_you_mean
from mfgp_embed.files import write_atomically

Function = Callable[[dict[str, Any]], Any]

INPUTS, OUTPUTS, LOG = "inputs.json", "outputs.json", "simulator.log"
RUNS, ENDINGS = "runs", ".endings"
_MOST_OUTPUT_BYTES, _TAIL_BYTES = 2**26, 400


class StudyError(MfgpError, RuntimeError):
    """A study cannot go on: its simulator fails, its folder is in use, or it lacks results."""


class Outcome(NamedTuple):
    """How a run ended: the finite numbers that it gave, by name, and why it lacks an output if it does."""

    values: dict[str, float]
    fault: str | None = None


class Simulation(NamedTuple):
    """One run. Its outcome is on disk as soon as it has one, so a job may be done again without a second run.

    :param out: the study's folder.
    :param outputs: those that the run should give.
    :param stdin: what the command reads as its standard input.
    """

    out: Path
    number: int
    inputs: dict[str, Any]
    outputs: list[str]
    command: list[str]
    timeout: float | None = None
    stdin: bytes = b""

    @property
    def folder(self) -> Path:
        """The simulator's working directory."""
        return self.out / RUNS / f"{self.number:04d}"

    @property
    def ending(self) -> Path:
        """The file that holds the outcome. It is outside the folder, where the simulator cannot disturb it."""
        return self.out / ENDINGS / f"{self.folder.name}.json"

    def prepare(self) -> None:
        """Make a clean folder, without what an attempt that was cut short has left."""
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / OUTPUTS).unlink(missing_ok=True)  # This fails where the old one could pass for a result.
        (self.folder / LOG).touch()
        (self.folder / INPUTS).write_text(json.dumps(self.inputs, indent=2) + "\n", encoding="utf-8")

    def finish(self, fault: str | None) -> Outcome:
        """Record the outcome: this fault, or else what `outputs.json` holds."""
        outcome = Outcome({}, fault) if fault else _read_outputs(self.folder / OUTPUTS, self.outputs)
        write_atomically(self.ending, json.dumps(outcome))
        return outcome

    def outcome(self) -> Outcome | None:
        """The recorded outcome, if the run has ended."""
        try:
            values, fault = json.loads(self.ending.read_bytes())
        except FileNotFoundError:
            return None
        return Outcome(stored_values(values, self.outputs), fault)

    def call(self, function: Function) -> str | None:
        """Have a Python function keep the contract in the prepared folder. Returns the fault if it raised."""
        try:
            result = function(dict(self.inputs))
            result = result.to_dict() if hasattr(result, "to_dict") else result
            if len(self.outputs) == 1 and not isinstance(result, Mapping):
                result = {self.outputs[0]: result}
            text = json.dumps(dict(result) if isinstance(result, Mapping) else result, skipkeys=True, default=_plain)
        except (Exception, SystemExit):
            with (self.folder / LOG).open("a", encoding="utf-8", errors="backslashreplace") as log:
                traceback.print_exc(file=log)
            return f"it raised an exception, which is in its {LOG}"
        (self.folder / OUTPUTS).write_text(text + "\n", encoding="utf-8")
        return None

    def log_tail(self) -> str:
        """The end of the log, on one line."""
        with suppress(OSError), (self.folder / LOG).open("rb") as stream:
            stream.seek(max(stream.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
            return " | ".join(stream.read().decode(errors="replace").strip().splitlines()[-3:]) or "(nothing)"
        return "(nothing)"


def stored_values(values: dict[str, float] | list[float | None] | None, outputs: list[str]) -> dict[str, float]:
    """A run's stored values. Format 1 has them as a list, in the order of the outputs."""
    pairs = values.items() if isinstance(values, dict) else zip(outputs, values or (), strict=False)
    return {name: value for name, value in pairs if value is not None}


def _plain(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        return repr(value)
    return value.item() if math.prod(getattr(value, "shape", (0,))) == 1 else value.tolist()


def _read_outputs(path: Path, names: list[str]) -> Outcome:
    try:
        if not path.is_file():
            return Outcome({}, f"it wrote no {OUTPUTS}")
        if path.stat().st_size > _MOST_OUTPUT_BYTES:
            return Outcome({}, f"its {OUTPUTS} is larger than {_MOST_OUTPUT_BYTES >> 20} MB")
        found = json.loads(path.read_bytes(), parse_int=float)
    except (OSError, ValueError, RecursionError) as error:
        return Outcome({}, f"its {OUTPUTS} cannot be read as JSON ({error})")
    if not isinstance(found, dict):
        return Outcome({}, f"its outputs are {found!r:.40}, and not numbers by name")
    for name, parts in [(name, value) for name, value in found.items() if isinstance(value, list)]:
        found |= {f"{name}[{position}]": part for position, part in enumerate(parts)}
    values = {name: value for name, value in found.items() if isinstance(value, float) and math.isfinite(value)}
    for name in (name for name in names if name not in values):
        if name in found:
            return Outcome(values, f"its output {name!r} is {found[name]!r:.40}, which is not a finite number")
        hint = did_you_mean(name, found.keys() - names).replace("Did you mean", "(it has").replace("?", ")")
        return Outcome(values, f"its outputs lack {name!r}{hint}")
    return Outcome(values)
