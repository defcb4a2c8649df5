"""The role of each column in the tables of a fit."""

import shlex
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from mfgp_embed.data.names import find, listed
from mfgp_embed.data.notation import is_number
from mfgp_embed.data.patterns import coordinates, is_pattern, matching
from mfgp_embed.errors import DataError, DataWarning, did_you_mean
from mfgp_embed.tables.gradients import Template, guess_gradients
from mfgp_embed.tables.standard_errors import error_columns, guess_errors
from mfgp_embed.tables.table import Table


class Declared(NamedTuple):
    """What the user says of the columns. `errors` maps outputs and curves to columns or patterns."""

    outputs: list[str]
    curves: list[str]
    fidelity: str | None
    ignore: list[str]
    categorical: list[str]
    errors: dict[str, str]
    gradient: Template | None


class Doubt(NamedTuple):
    """An input whose name suggests another role, and the flag that would give it that role."""

    name: str
    looks_like: str
    flag: str


@dataclass(frozen=True)
class Roles:
    """Names as the first table that has them spells them.

    Attributes:
        curves: The columns of each pattern.
        errors: For a column of outputs, that of its standard errors.
        gradients: For an output and an input, the column of that derivative.
        categorical: The inputs that the user declared to be labelled.
        dropped: Each unused column, with the reason.
    """

    inputs: list[str]
    scalars: list[str]
    curves: dict[str, list[str]]
    fidelity: str | None
    errors: dict[str, str]
    gradients: dict[tuple[str, str], str]
    categorical: list[str]
    dropped: list[tuple[str, str]]

    @property
    def outputs(self) -> list[str]:
        """The scalar outputs, and then every column of each curve."""
        return [*self.scalars, *(name for columns in self.curves.values() for name in columns)]

    @property
    def results(self) -> list[str]:
        """The columns that a run fills: outputs, standard errors and gradients."""
        return list(dict.fromkeys([*self.outputs, *self.errors.values(), *self.gradients.values()]))

    def without(self, empty: Sequence[str]) -> Self:
        """These roles, less some inputs and columns of curves that have no value."""
        gone = set(empty)
        return replace(
            self,
            inputs=[name for name in self.inputs if name not in gone],
            curves={pattern: [name for name in own if name not in gone] for pattern, own in self.curves.items()},
            errors={name: column for name, column in self.errors.items() if name not in gone},
            gradients={pair: column for pair, column in self.gradients.items() if pair[1] not in gone},
            dropped=[*self.dropped, *((name, "empty") for name in empty)],
        )


def spell_alike(tables: Sequence[Table], curves: Sequence[str]) -> list[Table]:
    """Give each column the name that an earlier table has for it, in another letter case or as `Cp@0.50`."""
    known: dict[str, None] = {}
    alike = []
    for table in tables:
        names = {own: name for name in known if not table.has(name) and (own := table.find(name)) and own not in known}
        table = table.renamed(names).with_coordinates({pattern: matching(pattern, known) for pattern in curves})
        alike.append(table)
        known |= dict.fromkeys(filter(None, table.names))
    return alike


def assign_roles(tables: Sequence[Table], declared: Declared) -> Roles:
    """Sort the columns of the result of `spell_alike`. Each table must have the outputs and the column of levels."""
    names = list(dict.fromkeys(name for table in tables for name in table.names if name))
    ignored = {own for name in declared.ignore for own in _anywhere(tables, name)}
    fidelity = declared.fidelity
    if fidelity is None and any(_has_default_level(table, declared) for table in tables):
        fidelity = "fidelity"
    used, *_ = [table.require([*declared.outputs, *([] if fidelity is None else [fidelity])]) for table in tables]
    scalars, fidelity = used[: len(declared.outputs)], fidelity and used[-1]
    spelt = dict(zip(declared.outputs, scalars, strict=True))
    pairs = {spelt.get(output, output): column for output, column in declared.errors.items()}
    of_errors = {own for column in pairs.values() for own in _anywhere(tables, column)}
    others = ignored | of_errors | {fidelity}
    curves = _find_curves(tables, declared.curves, [name for name in names if name not in others], scalars)
    errors = _find_errors(tables, pairs, curves, of_errors)

    taken = dict.fromkeys(used, "an output or the level") | {name: "a curve" for own in curves.values() for name in own}
    for name in errors.values():
        if name in taken:
            raise DataError(f"The column {name!r} cannot both hold standard errors and be {taken[name]}.")
    taken |= dict.fromkeys(errors.values(), "standard errors")
    for name in filter(ignored.__contains__, taken):
        raise DataError(f"The column {name!r} cannot be both ignored and used as {taken[name]}.")
    unused = dict.fromkeys(of_errors, "standard errors of no output") | dict.fromkeys(ignored, "ignored")
    dropped = list(dict.fromkeys(entry for table in tables for entry in _dropped(table, taken, unused)))
    left_out = {name for name, _ in dropped}
    inputs = [name for name in names if name not in taken and name not in left_out]
    roles = Roles(inputs, scalars, curves, fidelity, errors, {}, [], dropped)
    if declared.gradient:
        roles = _with_gradients(roles, declared.gradient, names, tables[0].source)
    for table in tables:
        table.require([name for name in [*roles.inputs, *roles.results] if table.has(name)])  # refuses a repeated name
    categorical = [own for name in declared.categorical for own in _anywhere(tables, name)]
    for name in categorical:
        if name not in roles.inputs:
            raise DataError(f"--categorical names {name!r}, which is not an input.")
    return replace(roles, categorical=categorical)


def find_doubts(roles: Roles) -> list[Doubt]:
    """List, and warn of, the inputs that look like standard errors or gradients."""
    errors = guess_errors(roles.inputs, [*roles.scalars, *roles.curves])
    gradients = guess_gradients(roles.inputs, roles.scalars)
    doubts = [Doubt(name, "standard errors", f"--se {shlex.quote(word)}") for name, word in errors.items()]
    doubts += [Doubt(name, "gradients", f"--gradient {shlex.quote(word)}") for name, word in gradients.items()]
    by_flag: dict[tuple[str, str], list[str]] = {}
    for name, kind, flag in doubts:
        by_flag.setdefault((kind, flag), []).append(name)
    for (kind, flag), names in by_flag.items():
        subject = "The column {} is read as an input, but its name suggests"
        if len(names) > 1:
            subject = "The columns {} are read as inputs, but their names suggest"
        message = f"{subject.format(listed(names, 3))} {kind}. If so, pass {flag}, or use --ignore."
        warnings.warn(message, DataWarning, stacklevel=3)
    return doubts


def _anywhere(tables: Sequence[Table], name: str) -> list[str]:
    """The columns that a name or a pattern stands for, of which some table must have one."""
    found = [own for table in tables for own in table.find_matching(name)]
    return list(dict.fromkeys(found or tables[0].require([name])))


def _has_default_level(table: Table, declared: Declared) -> bool:
    column = table.find("fidelity")
    return column is not None and column not in map(table.find, [*declared.outputs, *declared.ignore])


def _find_curves(
    tables: Sequence[Table], patterns: Sequence[str], names: Sequence[str], scalars: Sequence[str]
) -> dict[str, list[str]]:
    curves, owners = {}, dict.fromkeys(scalars, "--output")
    for pattern in patterns:
        columns = matching(pattern, names)
        if len(columns) < 2:
            hint = "Use --output for one column." if columns else f"Its columns are {listed(tables[0].names)}."
            if not is_pattern(pattern) and (near := matching(f"{pattern}*", names))[1:]:
                hint = f"Write a pattern in quotes, such as {pattern + '*'!r}, which matches {listed(near, 3)}."
            raise DataError(f"{tables[0].source}: --curve {pattern!r} matches {listed(columns) or 'no column'}. {hint}")
        for name in filter(owners.get, columns):
            raise DataError(f"The column {name!r} is named by both {owners[name]} and --curve {pattern!r}.")
        owners |= dict.fromkeys(columns, f"--curve {pattern!r}")
        for table in tables:
            if not any(map(table.has, columns)):
                raise DataError(f"{table.source} has no column that matches --curve {pattern!r}.")
        if len(tables) > 1 and (places := coordinates(columns)) and places != sorted(places, reverse=True):
            columns = [name for _, name in sorted(zip(places, columns, strict=True))]
        curves[pattern] = columns
    return curves


def _find_errors(
    tables: Sequence[Table], pairs: dict[str, str], curves: dict[str, list[str]], names: Collection[str]
) -> dict[str, str]:
    """A point of a curve that has no column among `names` has unknown standard errors."""
    errors: dict[str, str] = {}
    for output, typed in pairs.items():
        if output not in curves or "*" not in typed:
            [typed] = next(table for table in tables if table.find_matching(typed)).require([typed])
        columns = error_columns({output: typed}, curves)
        spelt = {column: find(column, names, "--se") for column in set(columns.values()).difference(names)}
        found = {name: own for name, column in columns.items() if (own := spelt.get(column, column))}
        if not found:
            name, column = next(iter(columns.items()))
            raise DataError(
                f"{tables[0].source} has no standard errors of {output!r}, such as {column!r} for {name!r}."
            )
        errors |= found
    return errors


def _with_gradients(roles: Roles, template: Template, names: Sequence[str], source: str) -> Roles:
    """Take the columns of gradients from among the inputs. Those about an unused column are dropped."""
    candidates = set(roles.inputs)
    found = {name: pair for name, pair in template.find(names).items() if name in candidates}
    unknown = [
        name
        for name, (output, by) in found.items()
        if (not by and output in roles.scalars) or (not output and by in candidates)
    ]
    pairs = {name: (output, by) for name, (output, by) in found.items() if output and by}
    inputs = [name for name in roles.inputs if name not in pairs]
    gradients: dict[tuple[str, str], str] = {}
    dropped, points = [], set(roles.outputs) - set(roles.scalars)
    for name, (output, by) in pairs.items():
        if output in points:
            raise DataError(f"{source}: {name!r} is a gradient of a curve, which a fit cannot use. Try --ignore.")
        if output in inputs:
            raise DataError(
                f"{source}: {name!r} is a gradient of {output!r}, which is being read as an input. Name {output!r} "
                "with --output or --ignore."
            )
        if output not in roles.scalars or by not in inputs:
            dropped.append((name, "unused gradient"))
        elif gradients.setdefault((output, by), name) != name:
            raise DataError(f"{source}: {gradients[output, by]!r} and {name!r} are the same gradient. Ignore one.")
    if not gradients:
        example = template.name([*roles.scalars, *roles.curves][0], inputs[0] if inputs else "x")
        raise DataError(
            f"{source} has no column that follows --gradient {template.text!r}, such as {example!r}."
            f"{did_you_mean(example, inputs[1:])}"
        )
    if unknown:
        warnings.warn(
            f"{source}: {listed(unknown, 3)} follows --gradient but names an unknown input or output, so it is read "
            "as an input itself. Correct its name, or leave it out with --ignore.",
            DataWarning,
            stacklevel=4,
        )
    return replace(roles, inputs=inputs, gradients=gradients, dropped=[*roles.dropped, *dropped])


def _dropped(table: Table, taken: Collection[str], unused: dict[str, str]) -> list[tuple[str, str]]:
    dropped = []
    for position, name in enumerate(table.names):
        if name in taken:
            continue
        if name in unused:
            dropped.append((name, unused[name]))
        elif _is_dakotas(table, position):
            dropped.append((name, "Dakota's bookkeeping"))
        elif not name:
            dropped.append((name, _why_unnamed_is_dropped(table, position)))
    return dropped


def _is_dakotas(table: Table, position: int) -> bool:
    """Dakota's annotated tables start with `%eval_id`, `%interface`, or both."""
    start = tuple(name.lstrip("%") for name in table.names[:2])
    if start == ("eval_id", "interface"):
        return position < 2
    return position == 0 and start[0] in ("eval_id", "interface") and table.find(f"%{start[0]}") == table.names[0]


def _why_unnamed_is_dropped(table: Table, position: int) -> str:
    """A column with no name is an index or remarks. One that may be an input that lost its name is an error."""
    numbers = [cell.strip() for cell in table.columns[position].tolist() if is_number(cell)]
    whole = all(number.removesuffix(".0").isdigit() for number in numbers)
    if not any(table.names[:position]) and whole:
        return "unnamed index"
    if not numbers:
        return "unnamed remarks"
    where = f"after {table.names[position - 1]!r}" if position else "at the left"
    raise DataError(f"{table.source}: the column {where} has numbers, such as {numbers[0]}, but no name. Give it one.")
