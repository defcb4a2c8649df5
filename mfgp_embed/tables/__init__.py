"""Users' files as DataFrames that remember each row's file and line, and back. Nothing here imports torch."""

from mfgp_embed.data.runs import CheckedRuns
from mfgp_embed.data.table import Table
from mfgp_embed.tables.reading import read_table
from mfgp_embed.tables.runs import read_runs, read_test_runs
from mfgp_embed.tables.writing import write_csv
from mfgp_embed.tables.yaml_files import format_yaml, read_yaml

__all__ = ["CheckedRuns", "Table", "format_yaml", "read_runs", "read_table", "read_test_runs", "read_yaml", "write_csv"]
