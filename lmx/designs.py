"""Randomised layouts, each with the formula that analyses it, and a description of any table's design."""

from .experiments._describe import Description, describe
from .experiments._layouts import (
    Layout,
    balanced_incomplete_blocks,
    completely_randomized,
    factorial,
    latin_square,
    randomized_blocks,
    repeated_measures,
    split_plot,
)

__all__ = [
    "Description",
    "Layout",
    "balanced_incomplete_blocks",
    "completely_randomized",
    "describe",
    "factorial",
    "latin_square",
    "randomized_blocks",
    "repeated_measures",
    "split_plot",
]
