"""Flags made from a group of settings, so that a new setting becomes a flag by itself."""

import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial, wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

Command = Callable[..., None]

_METAVARS = {int: "N", float: "NUMBER", Path: "PATH"}


def with_flags(
    settings: type[BaseModel], *, argument: str | None = None, skip: Iterable[str] = (), optional: bool = False
) -> Callable[[Command], Command]:
    """Give a command one flag per field of `settings`, after its own parameters.

    The command gets those that were typed in its `**flags`, still to be validated by `settings.check(flags)`.

    :param argument: the field, a list, that is typed without a flag.
    :param skip: fields that get no flag.
    :param optional: require no flag and show no default, since a file gives the settings too.
    """
    fields = {key: field for key, field in settings.model_fields.items() if key not in skip}
    keys = sorted(fields, key=lambda key: not fields[key].is_required())
    generated = [_parameter(key, fields[key], key == argument, optional) for key in keys]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def call(**values: Any) -> None:
            typed = {key: values.pop(key) for key in fields}
            command(**values, **{k: _value(v, fields[k]) for k, v in typed.items() if v not in (None, [])})

        own = [p for p in signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
        call.__signature__ = Signature([*own, *generated])  # type: ignore[attr-defined]
        call.__annotations__ = {parameter.name: parameter.annotation for parameter in [*own, *generated]}
        return call

    return decorate


def _parameter(key: str, field: FieldInfo, is_argument: bool, optional: bool) -> Parameter:
    """Values stay text, so that the settings alone judge them. None stands for a flag that was not typed.

    A field's title, if it has one, stands for its value in the help.
    """
    flag, kinds = key.replace("_", "-"), _kinds(field.annotation)
    default = None if optional or field.is_required() else field.get_default(call_default_factory=True)
    kind: Any
    if kinds == [bool]:
        kind, declaration, metavar = bool, f"--{flag}/--no-{flag}", None
        default = None if default is None else flag if default else f"no-{flag}"
    else:
        kind, declaration = list[str] if any(map(_is_collection, kinds)) else str, f"--{flag}"
        metavar = field.title or "|".join(dict.fromkeys(word for part in kinds for word in _metavars(part)))
    text = (field.description or "") + ("" if default in (None, [], {}) else f"  [default: {default}]")
    shown = (
        partial(typer.Argument, metavar=key.upper())
        if is_argument
        else partial(typer.Option, declaration, metavar=metavar)
    )
    annotation = Annotated[kind | None, shown(help=text, show_default=False)]
    missing = Parameter.empty if field.is_required() and not optional else None
    return Parameter(key, Parameter.KEYWORD_ONLY, default=missing, annotation=annotation)


def _value(typed: Any, field: FieldInfo) -> Any:
    """A list comes as a repeated flag, with commas or as JSON. Names and paths may hold commas, and are not split."""
    kinds = _kinds(field.annotation)
    if not isinstance(typed, list) or len(typed) > 1 or all(map(_is_verbatim, kinds)):
        return typed
    if typed[0].lstrip().startswith(("[", "{")):
        with suppress(ValueError, RecursionError):
            return json.loads(typed[0])
        return typed[0]
    items = [item.strip() for item in typed[0].split(",")]
    return items if len(items) > 1 or all(map(_is_collection, kinds)) else items[0]


def _kinds(annotation: Any) -> list[Any]:
    """The alternatives in a type, without None and without validators."""
    if get_origin(annotation) is Annotated:
        return _kinds(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [kind for part in get_args(annotation) for kind in _kinds(part)]
    return [] if annotation is NoneType else [annotation]


def _is_collection(kind: Any) -> bool:
    return get_origin(kind) in (list, tuple, dict)


def _is_verbatim(kind: Any) -> bool:
    return get_origin(kind) is list and _kinds(get_args(kind)[0]) in ([str], [Path])


def _metavars(kind: Any) -> list[str]:
    if get_origin(kind) is Literal:
        return list(map(str, get_args(kind)))
    if kind is bool:
        return ["true", "false"]
    if _is_collection(kind) and not _is_verbatim(kind):
        return ["JSON" if any(map(_is_collection, _kinds(get_args(kind)[0]))) else "LIST"]
    return [_METAVARS.get(kind, "NAME")]
