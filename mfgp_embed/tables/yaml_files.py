"""YAML as people mean it: `1e-3` is a number, `no`, `010` and dates are text, and a key cannot be given twice."""

import io
import os
import re
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.error import MarkedYAMLError

from mfgp_embed.data.limits import check_limit
from mfgp_embed.errors import DataError
from mfgp_embed.tables.content import decode, read_bytes

MAX_MEGABYTES, MAX_DEPTH = 1, 20

_PASTED_SPACES = re.compile(r"(?:^|(?<=[:,-]))[ \u00a0]+", re.MULTILINE)
_HINTS = {
    "'\\t'": " Indent with spaces, not tabs.",
    "escape": " Put a path with backslashes in single quotes.",
    "duplicate key": " Give it once.",
}


class _Constructor(SafeConstructor):
    """Names and labels such as 010, 1_2 and 2024-05-01 stay as they were typed."""

    def construct_whole_number(self, node: Any) -> int | str:
        return int(node.value) if re.fullmatch(r"[-+]?(0|[1-9]\d{0,99})", node.value) else node.value


_Constructor.add_constructor("tag:yaml.org,2002:int", _Constructor.construct_whole_number)
for _tag in ("timestamp", "value"):
    _Constructor.add_constructor(f"tag:yaml.org,2002:{_tag}", _Constructor.construct_yaml_str)


def read_yaml(path: str | os.PathLike[str]) -> dict[Any, Any]:
    """The mapping in a YAML file."""
    source, yaml = os.fspath(path), YAML(typ="safe", pure=True)
    text, _ = decode(read_bytes(source, MAX_MEGABYTES), source)
    yaml.Constructor, yaml.max_depth = _Constructor, MAX_DEPTH
    try:
        content = yaml.load(_PASTED_SPACES.sub(lambda match: " " * len(match[0]), text))
    except MarkedYAMLError as error:
        place = f"{source}, line {error.problem_mark.line + 1}" if error.problem_mark else source
        problem = re.split(" with value|, if necessary", str(error.problem or error.context))[0]
        hint = "".join(hint for sign, hint in _HINTS.items() if sign in problem)
        raise DataError(f"{place}: {problem}.{hint}") from None
    except (YAMLError, ValueError, LookupError, TypeError, AssertionError) as error:  # from tags such as !!float
        raise DataError(f"{source} is not valid YAML: {str(error).splitlines()[0]}.") from None
    if not isinstance(content, dict):
        raise DataError(f"{source} {'is empty' if content is None else 'must consist of lines like `key: value`'}.")
    values: list[Any] = [content]
    for value in values:  # Aliases may multiply a short file, or refer to themselves.
        values += value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
        check_limit(source, len(values), "values")
    return content


def format_yaml(content: dict[str, Any]) -> str:
    """YAML that `read_yaml` reads back as `content`."""
    yaml, stream = YAML(typ="safe", pure=True), io.StringIO()
    yaml.sort_base_mapping_type_on_output, yaml.width = False, 120  # type: ignore[assignment]
    yaml.dump(content, stream)
    return stream.getvalue()
