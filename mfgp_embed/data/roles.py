"""The role of each column in the tables of a fit."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from mfgp_embed.data.curves import find_curves
from mfgp_embed.data.error_columns import error_columns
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


class Declared(NamedTuple):
    """What the user says of the columns. `errors` maps outputs and curves to columns or patterns."""

    outputs: list[str]
    curves: list[str]
    inputs: list[str]
    ignore: list[str]
    categorical: list[str]
    fidelity: str | None
    errors: dict[str, str]
    gradient: Template | None


class Roles(NamedTuple):
    """The columns that have each role, in the tables' spelling.

    :param curves: the columns of each pattern.
    :param errors: for a column of outputs, that of its standard errors.
    :param gradients: for an output and an input, the column of that derivative.
    :param states: the columns that say whether a run finished.
    :param dropped: each unused column, with the reason.
    """

    inputs: list[str]
    categorical: list[str]
    scalars: list[str]
    curves: dict[str, list[str]]
    fidelity: str | None
    errors: dict[str, str]
    gradients: dict[tuple[str, str], str]
    states: list[str]
    dropped: list[tuple[str, str]]


def assign_roles(table: Table, files: Sequence[Table], declared: Declared) -> Roles:
    """Sort the columns of `table`, the stack of `files`. Each file must have the outputs and the column of levels."""
    ignored, chosen, categorical = (
        _expand(table, names) for names in (declared.ignore, declared.inputs, declared.categorical)
    )
    fidelity = declared.fidelity
    if fidelity is None and table.find("fidelity") not in (None, *ignored, *chosen, *map(table.find, declared.outputs)):
        fidelity = "fidelity"
    used, *_ = [file.require([*declared.outputs, *filter(None, [fidelity])]) for file in files]
    scalars, fidelity = used[: len(declared.outputs)], fidelity and used[-1]
    spelt = dict(zip(declared.outputs, scalars, strict=True))
    pairs = {spelt.get(output, output): column for output, column in declared.errors.items()}
    unused = dict.fromkeys(_expand(table, pairs.values()), "standard errors of no output")
    unused |= dict.fromkeys(ignored, "ignored")
    curves = find_curves(declared.curves, [n for n in table.names if n not in unused and n != fidelity], scalars)
    for pattern, columns in curves.items():
        for file in (file for file in files if not any(map(file.has, columns))):
            raise DataError(f"{file.source} has no column that matches --curve {pattern!r}.")
        if files[1:] and (places := coordinates(columns)) and places != sorted(places, reverse=True):
            curves[pattern] = [name for _, name in sorted(zip(places, columns, strict=True))]
    errors = _find_errors(table, pairs, curves)

    taken = dict.fromkeys(used, "an output or the level") | {name: "a curve" for own in curves.values() for name in own}
    for role, names in (("standard errors", set(errors.values())), ("an input", chosen), ("ignored", ignored)):
        for name in filter(taken.get, names):
            raise DataError(f"The column {name!r} cannot be both {role} and used as {taken[name]}.")
        taken |= dict.fromkeys(names if role == "standard errors" else (), role)
    states = find_states(table, [*taken, *chosen, *categorical])
    unused = dict.fromkeys(states, "the runs' states") | dict(_bookkeeping(files, [*chosen, *categorical])) | unused
    inputs = [name for name in table.names if name not in taken and name not in unused]
    gradients: dict[tuple[str, str], str] = {}
    if declared.gradient:
        gradients, others = _find_gradients(table, declared.gradient, inputs, chosen, scalars, curves)
        taken, unused = taken | dict.fromkeys(gradients.values(), ""), unused | dict.fromkeys(others, "unused gradient")
    inputs = [name for name in chosen or inputs if name not in taken and name not in unused]
    for name in set(categorical).difference(inputs):
        raise DataError(f"--categorical names {name!r}, which is not an input.")
    kept = {*taken, *inputs}
    for file in files:
        file.require([name for name in dict.fromkeys(file.names) if name in kept])  # refuses a repeated name
    dropped = [
        (name, unused.get(name, "not a declared input") if name or chosen else _why_unnamed_is_dropped(file, position))
        for file in files
        for position, name in enumerate(file.names)
        if name not in kept
    ]
    return Roles(inputs, categorical, scalars, curves, fidelity, errors, gradients, states, [*dict.fromkeys(dropped)])


def _expand(table: Table, names: Collection[str]) -> list[str]:
    """The columns that these names, vectors and patterns stand for."""
    return list(dict.fromkeys(own for name in names for own in table.find_matching(name) or table.require([name])))


def _bookkeeping(files: Sequence[Table], wanted: Collection[str]) -> Iterator[tuple[str, str]]:
    for file in files:
        for program, (marks, patterns) in _BOOKKEEPING.items():
            for pattern in patterns if all(map(file.find, marks)) else ():
                yield from (
                    (name, f"{program}'s bookkeeping") for name in file.find_matching(pattern) if name not in wanted
                )


def _find_errors(table: Table, pairs: dict[str, str], curves: dict[str, list[str]]) -> dict[str, str]:
    """A point of a curve that has no column has unknown standard errors."""
    errors: dict[str, str] = {}
    for output, typed in pairs.items():
        columns = error_columns({output: typed}, curves)
        found = {name: own for name, column in columns.items() if (own := table.find(column))}
        if not found:
            table.require(list(columns.values())[:1])
        errors |= found
    return errors


def _find_gradients(
    table: Table,
    template: Template,
    free: list[str],
    chosen: list[str],
    scalars: list[str],
    curves: dict[str, list[str]],
) -> tuple[dict[tuple[str, str], str], list[str]]:
    """Among the `free` columns, those of gradients, and those of gradients of or by a column that is not used."""
    candidates, points = set(free), {name for columns in curves.values() for name in columns}
    found = {name: pair for name, pair in template.find(table.names).items() if name in candidates}
    pairs = {name: (output, by) for name, (output, by) in found.items() if output and by}
    inputs = [name for name in chosen or free if name not in pairs]
    gradients: dict[tuple[str, str], str] = {}
    for name, (output, by) in pairs.items():
        if output in points:
            raise DataError(f"{table.source}: {name!r} is a gradient of a curve, which a fit cannot use. Try --ignore.")
        if output in inputs:
            raise DataError(
                f"{table.source}: {name!r} is a gradient of {output!r}, which is being read as an input. Name "
                f"{output!r} with --output or --ignore."
            )
        if output in scalars and by in inputs and gradients.setdefault((output, by), name) != name:
            raise DataError(f"{table.source}: {gradients[output, by]!r} and {name!r} are one gradient. Ignore one.")
    if not gradients:
        example = template.name([*scalars, *curves][0], inputs[0] if inputs else "x")
        raise DataError(
            f"{table.source} has no column that follows --gradient {template.text!r}, such as {example!r}."
            f"{did_you_mean(example, free[1:])}"
        )
    if unknown := [
        name for name, (output, by) in found.items() if name in inputs and (output in scalars or by in inputs)
    ]:
        warn(
            f"{table.source}: {listed(unknown, 3)} follows --gradient but names an unknown input or output, so it is "
            "read as an input itself. Correct its name, or leave it out with --ignore."
        )
    return gradients, list(pairs.keys() - gradients.values())


def _why_unnamed_is_dropped(table: Table, position: int) -> str:
    """A column with no name is an index or remarks. One that may be an input that lost its name is an error."""
    numbers = list(filter(is_number, map(cell_text, table.cells.iloc[:, position])))
    if not any(table.names[:position]) and all(number.removesuffix(".0").isdigit() for number in numbers):
        return "unnamed index"
    if not numbers:
        return "unnamed remarks"
    where = f"after {table.names[position - 1]!r}" if position else "at the left"
    raise DataError(f"{table.source}: the column {where} has numbers, such as {numbers[0]}, but no name. Give it one.")
