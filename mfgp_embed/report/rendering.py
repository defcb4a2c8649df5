"""From a template and its content to one HTML file that holds its own styles and images."""

import base64
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from mfgp_embed import __version__
from mfgp_embed.errors import SettingsError
from mfgp_embed.files import check_writable, write_atomically
from mfgp_embed.report.style import to_svg

StrPath = str | os.PathLike[str]
_MISSING = "\N{EN DASH}"


class Card(NamedTuple):
    """A plot, with the words that go above and below it."""

    title: str
    figure: Figure
    caption: str


def check_page_target(path: Path) -> None:
    """Refuse a path that cannot be written, or whose name is not one that a browser would open."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise SettingsError(f"Cannot write {path}: the result is a web page, so end its name with .html.")
    check_writable(path)


def write_page(path: StrPath, template: str, **content: Any) -> None:
    """Fill in a template of this package. All text is escaped."""
    loader = PackageLoader(__package__, ".")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters |= {"image": _image, "number": number, "percent": percent, "cell": cell, "counted": counted}
    page = environment.get_template(template).render(content, version=__version__)
    write_atomically(path, page.encode(errors="backslashreplace"))


def number(value: float, form: str = ".3g") -> str:
    """A number with a proper minus sign, or a dash."""
    return format(value, form).replace("-", "\N{MINUS SIGN}") if math.isfinite(value) else _MISSING


def percent(share: float) -> str:
    """A share, with a decimal where it is small."""
    if not math.isfinite(share):
        return _MISSING
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}" if 0 < share < 0.0995 else f"{share:.0%}"


def counted(count: int, noun: str) -> str:
    """Such as '1 run' or '1,200 runs'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def cell(value: Any) -> str:
    """A value of a table of runs."""
    if isinstance(value, float):
        return number(value, ".6g")
    return _MISSING if value is None else str(value)


def _image(figure: Figure) -> str:
    return f"data:image/svg+xml;base64,{base64.b64encode(to_svg(figure)).decode()}"
