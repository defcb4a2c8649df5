"""Saved models: readers for every format, and a writer for the newest. docs/saved-models.md states them."""
