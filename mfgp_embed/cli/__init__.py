"""Flags and YAML in, files and messages out.

A command is a function in a module of its own, listed in `app.COMMANDS`. It raises `MfgpError` or `OSError` for a
user's fault, and imports torch and pandas only inside its body, so that `--help` answers at once.
"""

from mfgp_embed.cli.app import main

__all__ = ["main"]
