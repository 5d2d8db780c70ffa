"""Hold the docstring of every public function and method to the NumPy style, by numpydoc's own checks."""

import inspect
import sys
from collections.abc import Iterator
from typing import Any

from numpydoc.validate import validate

import lmx

MODULES = (lmx, lmx.datasets, lmx.designs, lmx.functional, lmx.power, lmx.plots, lmx.sklearn, lmx.kernels)
PRESENT = {"GL06", "GL07", "GL08", "SS01", "SS06"}  # a one-line summary, and known sections in their order
ARGUMENTS = {"PR01", "PR02", "PR07"}  # each is described, and no other
RESULT = {"RT01", "RT03"}
EXAMPLE = {"EX01"}
MAIN = """
    lm lmer gls mmrm glm glmer lasso ridge pcr pca robust update read_table anova compare drop1 hypothesis emmeans
    emtrends profile boxcox influence step best_subsets simulate refit bootstrap bootstrap_lrt cross_validate
    delta_method permutation_test ems_anova wild_cluster_test
"""


def is_made_by_users(cls: type) -> bool:
    """Error structures and estimators are. Other classes are results."""
    return cls.__module__.startswith(("lmx.models.correlations", "lmx.sklearn"))


def methods(cls: type) -> Iterator[str]:
    """The public ones that lmx defines."""
    for name, method in inspect.getmembers(cls, inspect.isfunction):
        if not name.startswith("_") and method.__module__.startswith("lmx"):
            yield name


def rules(path: str, value: Any) -> Iterator[tuple[str, set[str]]]:
    """What must be documented of a public name, each with the codes of its checks."""
    if inspect.isclass(value):
        yield path, PRESENT | (ARGUMENTS if is_made_by_users(value) else set())
        yield from ((f"{path}.{name}", PRESENT | ARGUMENTS | RESULT) for name in methods(value))
    elif callable(value):
        is_main = path.removeprefix("lmx.") in MAIN.split()
        yield path, PRESENT | ARGUMENTS | RESULT | (EXAMPLE if is_main else set())


def faults() -> Iterator[str]:
    """A line for each."""
    for module in MODULES:
        for name in module.__all__:
            for path, codes in rules(f"{module.__name__}.{name}", getattr(module, name)):
                yield from (f"{path}: {code} {text}" for code, text in validate(path)["errors"] if code in codes)


if __name__ == "__main__":
    sys.exit("\n".join(faults()) or 0)
