"""Fits and paths as plain records, and back. docs/saving.md describes them."""
