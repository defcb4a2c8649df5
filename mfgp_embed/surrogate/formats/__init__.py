"""Saved models: one explicit reader for each format, and a writer for the newest. docs/saved-models.md states them."""
