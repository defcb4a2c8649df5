"""The role of each column in the tables of a fit."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

from mfgp_embed.data.curves import find_curves
from mfgp_embed.data.error_columns import find_errors
from mfgp_embed.data.gradient_columns import Template
from mfgp_embed.data.names import cell_text, listed
from mfgp_embed.data.notation import is_number
from mfgp_embed.data.patterns import coordinates
from mfgp_embed.data.results import find_states
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, did_you_mean, warn

# The columns by which a program's table is known, and then those that it adds to the inputs and outputs.
_BOOKKEEPING = {
    "Dakota": (["eval_id"], ["eval_id", "interface"]),
    "Optuna": (["datetime_start", "state"], ["number", "datetime_*", "duration", "system_attrs_*"]),
    "Ax": (["trial_index", "trial_status"], ["trial_index", "arm_name", "generation_*", "*_reason", "is_feasible"]),
}


@dataclass
class Roles:
    """The columns that have each role: first as the user names them, and after `assign` as the tables do."""

    scalars: list[str]
    curves: dict[str, list[str]]  # the columns of each pattern
    errors: dict[str, str]  # for an output, the column of its standard errors
    fidelity: str | None
    inputs: list[str]  # If none is named, all columns with no other role are.
    categorical: list[str]
    unused: dict[str, str]  # with the reason
    states: list[str] = field(default_factory=list)  # the columns that say whether a run finished
    gradients: dict[tuple[str, str], str] = field(default_factory=dict)  # by output and input
    dropped: list[tuple[str, str]] = field(default_factory=list)  # all columns with no role, and the reason

    def assign(self, table: Table, files: Sequence[Table], template: Template | None) -> None:
        """Sort the columns of `table`, the stack of `files`. Each file must have the outputs and any levels."""
        ignored, chosen, self.categorical = (_expand(table, n) for n in (self.unused, self.inputs, self.categorical))
        if table.find("fidelity") not in (None, *ignored, *chosen, *map(table.find, self.scalars)):
            self.fidelity = self.fidelity or "fidelity"
        used, *_ = [file.require([*self.scalars, *filter(None, [self.fidelity])]) for file in files]
        pairs = {table.find(output) or output: column for output, column in self.errors.items()}
        self.scalars, self.fidelity = used[: len(self.scalars)], self.fidelity and used[-1]
        self.unused = dict.fromkeys(_expand(table, pairs.values()), "standard errors of no output")
        self.unused |= dict.fromkeys(ignored, "ignored")
        self._find_curves([name for name in table.names if name not in self.unused and name != self.fidelity], files)
        self.errors = find_errors(table, pairs, self.curves)

        taken = dict.fromkeys(used, "an output or the level")
        taken |= {name: "a curve" for own in self.curves.values() for name in own}
        for role, names in (("standard errors", set(self.errors.values())), ("an input", chosen), ("ignored", ignored)):
            for name in filter(taken.get, names):
                raise DataError(f"The column {name!r} cannot be both {role} and used as {taken[name]}.")
            taken |= dict.fromkeys(names if role == "standard errors" else (), role)
        self.states = find_states(table, [*taken, *chosen, *self.categorical])
        routine = dict(_bookkeeping(files, [*chosen, *self.categorical]))
        self.unused = dict.fromkeys(self.states, "the runs' states") | routine | self.unused
        free = [name for name in table.names if name not in taken and name not in self.unused]
        self.inputs = [name for name in chosen or free if name not in self.unused]
        if template:
            self._find_gradients(table, template, free)
        for name in set(self.categorical).difference(self.inputs):
            raise DataError(f"--categorical names {name!r}, which is not an input.")
        kept = {*taken, *self.inputs, *self.gradients.values()}
        for file in files:
            file.require([name for name in dict.fromkeys(file.names) if name in kept])  # refuses a repeated name
            self.dropped += [
                (name, self.unused.get(name, "not a declared input") if name or chosen else _why_unnamed(file, k))
                for k, name in enumerate(file.names)
                if name not in kept
            ]

    def leave_out(self, names: Collection[str], reason: str) -> None:
        """Give no role to these inputs and points of curves."""
        self.inputs = [name for name in self.inputs if name not in names]
        self.curves = {pattern: [name for name in own if name not in names] for pattern, own in self.curves.items()}
        self.errors = {name: column for name, column in self.errors.items() if name not in names}
        self.gradients = {pair: column for pair, column in self.gradients.items() if pair[1] not in names}
        self.dropped += [(name, reason) for name in names]

    def _find_curves(self, names: list[str], files: Sequence[Table]) -> None:
        self.curves = find_curves(list(self.curves), names, self.scalars)
        for pattern, columns in self.curves.items():
            for file in (file for file in files if not any(map(file.has, columns))):
                raise DataError(f"{file.source} has no column that matches --curve {pattern!r}.")
            if files[1:] and (places := coordinates(columns)) and places != sorted(places, reverse=True):
                self.curves[pattern] = [name for _, name in sorted(zip(places, columns, strict=True))]

    def _find_gradients(self, table: Table, template: Template, free: list[str]) -> None:
        """Those of an output or by an input that is not used are left out with it."""
        pairs, source = template.find(free, table.names, table.names), table.source
        self.inputs = [name for name in self.inputs if name not in pairs]
        self.unused |= dict.fromkeys(pairs, "unused gradient")
        for name, (output, by) in pairs.items():
            if any(output in columns for columns in self.curves.values()):
                raise DataError(f"{source}: {name!r} is a gradient of a curve, which a fit cannot use. Try --ignore.")
            if output in self.inputs:
                raise DataError(
                    f"{source}: {name!r} is a gradient of {output!r}, which is being read as an input. Name "
                    f"{output!r} with --output or --ignore."
                )
            if output in self.scalars and by in self.inputs and self.gradients.setdefault((output, by), name) != name:
                raise DataError(f"{source}: {self.gradients[output, by]!r} and {name!r} are one gradient. Ignore one.")
        if not self.gradients:
            example = template.name([*self.scalars, *self.curves][0], [*self.inputs, "x"][0])
            raise DataError(
                f"{source} has no column that follows --gradient {template.text!r}, such as {example!r}."
                f"{did_you_mean(example, free[1:])}"
            )
        if unknown := template.find(self.inputs, self.scalars, []) | template.find(self.inputs, [], self.inputs):
            warn(
                f"{source}: {listed(list(unknown), 3)} follows --gradient but names an unknown input or output, so it "
                "is read as an input itself. Correct its name, or leave it out with --ignore."
            )


def _expand(table: Table, names: Collection[str]) -> list[str]:
    """The columns that these names, vectors and patterns stand for."""
    return list(dict.fromkeys(own for name in names for own in table.find_matching(name) or table.require([name])))


def _bookkeeping(files: Sequence[Table], wanted: Collection[str]) -> Iterator[tuple[str, str]]:
    for file in files:
        for program, (marks, patterns) in _BOOKKEEPING.items():
            names = (name for pattern in patterns if all(map(file.find, marks)) for name in file.find_matching(pattern))
            yield from ((name, f"{program}'s bookkeeping") for name in names if name not in wanted)


def _why_unnamed(table: Table, position: int) -> str:
    """A column with no name is an index or remarks. One that may be an input that lost its name is an error."""
    numbers = list(filter(is_number, map(cell_text, table.cells.iloc[:, position])))
    if not any(table.names[:position]) and all(number.removesuffix(".0").isdigit() for number in numbers):
        return "unnamed index"
    if not numbers:
        return "unnamed remarks"
    where = f"after {table.names[position - 1]!r}" if position else "at the left"
    raise DataError(f"{table.source}: the column {where} has numbers, such as {numbers[0]}, but no name. Give it one.")
