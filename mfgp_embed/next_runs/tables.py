"""TEMPORARY: an old name, until its callers have moved."""

from mfgp_embed.data.table import as_table  # noqa: F401
