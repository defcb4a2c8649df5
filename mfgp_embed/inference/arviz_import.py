"""ArviZ, imported without its side effects."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any
from unittest.mock import patch


@cache
def import_arviz() -> ModuleType:
    """ArviZ, without the notice of its next release that it gives on import. It is slow, so workers never ask."""
    with warnings.catch_warnings(), _temporary_cache():
        warnings.simplefilter("ignore", FutureWarning)
        return import_module("arviz")


@contextmanager
def _temporary_cache() -> Iterator[None]:
    """ArviZ 0.23 writes the date of its notice to the user's cache, and its import fails where that is read-only.

    Two processes that import it at once can also collide there. No variable of the environment moves that folder on
    every system, so the function that names it is replaced, for ArviZ alone.
    """
    if find_spec("platformdirs") is None:  # A release of ArviZ that keeps no date does not install it.
        yield
        return
    platformdirs = import_module("platformdirs")
    usual = platformdirs.user_cache_dir
    with TemporaryDirectory() as folder:

        def user_cache_dir(appname: str | None = None, *args: Any, **kwargs: Any) -> str:
            return folder if appname == "arviz" else usual(appname, *args, **kwargs)

        with patch.object(platformdirs, "user_cache_dir", user_cache_dir):
            yield
