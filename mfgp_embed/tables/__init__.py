"""Users' files to clean columns, and back. Nothing here imports torch."""

from mfgp_embed.tables.held_out import read_held_out
from mfgp_embed.tables.reading import read_table
from mfgp_embed.tables.runs import Runs, read_runs
from mfgp_embed.tables.table import Table
from mfgp_embed.tables.writing import encode_file_names, write_csv
from mfgp_embed.tables.yaml_files import format_yaml, read_yaml

__all__ = [
    "Runs",
    "Table",
    "encode_file_names",
    "format_yaml",
    "read_held_out",
    "read_runs",
    "read_table",
    "read_yaml",
    "write_csv",
]
