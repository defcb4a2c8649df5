"""YAML as people mean it: `1e-3` is a number, `no` and `010` are text, and a key cannot be given twice."""

import os
import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from mfgp_embed.errors import DataError
from mfgp_embed.tables.text import decode, read_bytes

MAX_BYTES = 1 << 20
MAX_DEPTH = 20
MAX_VALUES = 100_000

# YAML 1.2's core schema, less its octal and hexadecimal integers. PyYAML's own is 1.1, where 1:30 is 90.
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]{0,99})",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+|\.(inf|Inf|INF))"
    r"|\.(nan|NaN|NAN)",
    "merge": r"<<",
}
_FENCE = re.compile(r"^```\w*[ \t]*(?=\r?$)", re.MULTILINE)  # around a config that was copied from Markdown
_PASTED_SPACES = re.compile(r"(?:^|(?<=[:,-]))[ \u00a0]+", re.MULTILINE)


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        lines: dict[str, int] = {}
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in lines:
                    raise _refusal(f"{key.value!r} was already given on line {lines[key.value]}", key.start_mark)
                lines[key.value] = key.start_mark.line + 1
        return node


class _Dumper(yaml.SafeDumper):
    """Quotes any text that either schema would read as something else."""

    def ignore_aliases(self, data: Any) -> bool:
        return True


for _tag, _pattern in _SCALARS.items():
    for _class in (_Loader, _Dumper):
        _class.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(rf"(?:{_pattern})\Z"), None)


def read_yaml(path: str | os.PathLike[str]) -> dict[Any, Any]:
    """Return the mapping in a YAML file of any encoding.

    Raises:
        DataError: The file is not one YAML mapping, repeats a key, or exceeds a limit.
    """
    source = os.fspath(path)
    text, _ = decode(read_bytes(Path(path), MAX_BYTES), source)
    text = _PASTED_SPACES.sub(lambda match: " " * len(match[0]), _FENCE.sub("", text))
    try:
        _check_size(text)
        content = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " Indent with spaces, not tabs." if "'\\t'" in str(error.problem) else ""
        hint = " Put a path with backslashes in single quotes." if "escape" in str(error.problem) else hint
        raise DataError(f"{source}{line}: {', '.join(filter(None, [error.context, error.problem]))}.{hint}") from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:  # the last three from tags such as !!int
        raise DataError(f"{source} is not valid YAML: {str(error).splitlines()[0]}.") from None
    if not isinstance(content, dict):
        raise DataError(f"{source} {'is empty' if content is None else 'must consist of lines like `key: value`'}.")
    return content


def format_yaml(content: dict[str, Any]) -> str:
    """Return YAML that `read_yaml` reads back as `content`."""
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)


def _check_size(text: str) -> None:
    """Measure the document as it would be with its aliases written out, without building it."""
    sizes: dict[str, tuple[int, int]] = {}  # the values in, and the depth of, what each anchor names
    opened: list[tuple[str | None, int]] = []
    deepest = [0]
    count = 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            deepest.append(0)
            count += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            (anchor, before), depth = opened.pop(), deepest.pop() + 1
            deepest[-1] = max(deepest[-1], depth)
            if anchor:
                sizes[anchor] = (count - before, depth)
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise _refusal(f"*{event.anchor} refers to itself", event.start_mark)
            size, depth = sizes.get(str(event.anchor), (1, 0))
            count, deepest[-1] = count + size, max(deepest[-1], depth)
        elif isinstance(event, yaml.ScalarEvent):
            count += 1
        if len(opened) + deepest[-1] > MAX_DEPTH:
            raise _refusal(f"the nesting is deeper than the limit of {MAX_DEPTH}", event.start_mark)
        if count > MAX_VALUES:
            raise _refusal(f"there are more than the limit of {MAX_VALUES:,} values", event.start_mark)


def _refusal(problem: str, mark: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=mark)
