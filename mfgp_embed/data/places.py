"""Where runs stand in the user's files."""

from collections.abc import Iterable

from mfgp_embed.data.names import listed

Place = tuple[str, int]
"""A file as messages name it, and a row as the user's editor numbers it."""


def describe_places(places: Iterable[Place], most: int = 10) -> str:
    """Such as 'low.csv, row 4, 9; high.csv, row 2', with at most this many rows of each file."""
    rows: dict[str, list[int]] = {}
    for source, row in places:
        rows.setdefault(source, []).append(row)
    return "; ".join(f"{source}, row {listed(own, most)}" for source, own in rows.items())
