"""Run a traced kernel on NumPy, an operation at a time.

A small model's program takes longer to compile than it will ever run. Its trace holds the kernel and all
that autodiff made of it, so running that gives the compiled program's answer, up to rounding.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._collector import collector_paused
from ._graph import Graph, Routine
from ._rules import Unsupported, require

# Compiling takes as long for a long loop as for a short one, while NumPy pays for every operation of every turn.
_FEW_OPERATIONS, _MOST_TURNS = 2000, 4
_DIRECTION = 1  # its place among the arrays of a `jax.jvp`


class _Staged(NamedTuple):
    """A kernel that is a `jax.jvp` along its second array, cut where that direction comes in."""

    point: Routine  # the results at the point alone
    shared: Routine  # what all directions need
    rest: Routine  # the results and their changes, from a direction and that


class Interpreted(NamedTuple):
    """A kernel as a function of NumPy arrays. It can be pickled."""

    results: Any  # their structure
    whole: Routine
    staged: _Staged | None

    @np.errstate(all="ignore")
    def __call__(self, *arguments: Any) -> Any:
        return _as_tree(self.results, self.whole(*_leaves(arguments)))

    @np.errstate(all="ignore")
    def along(self, directions: Sequence[np.ndarray], *arguments: Any) -> tuple[Any, list[Any]]:
        """`Program.along`, which does no work twice."""
        assert self.staged is not None
        if not len(directions):
            return _as_tree(self.results.children()[0], self.staged.point(*_leaves(arguments))), []
        shared = self.staged.shared(*_leaves(arguments))
        pairs = [_as_tree(self.results, self.staged.rest(direction, *shared)) for direction in directions]
        return pairs[0][0], [change for _, change in pairs]


def _leaves(arguments: Any) -> list[np.ndarray]:
    """The order of a sum follows an array's layout, so all are given the same one."""
    return [np.asarray(leaf, order="C") for leaf in jax.tree.leaves(arguments)]


def _as_tree(structure: Any, leaves: Sequence[Any]) -> Any:
    """Copies, since a result may be an argument or a constant."""
    return structure.unflatten([np.array(leaf, order="C") for leaf in leaves])


@collector_paused()
def interpret(traced: jax.stages.Traced) -> Interpreted | None:
    """None if the kernel has a long loop, a large array, or an operation with no rule."""
    try:
        require(_operations(traced.jaxpr, True) <= _FEW_OPERATIONS + _MOST_TURNS * _operations(traced.jaxpr, False))
        with np.errstate(all="ignore"):
            graph = Graph(traced.jaxpr)
    except (Unsupported, LookupError, AttributeError, TypeError):  # a later JAX may lay an equation out otherwise
        return None
    results: Any = jax.tree.structure(traced.out_info)
    parts = results.children()
    may_be_a_jvp = len(parts) == 2 and parts[0] == parts[1] and len(traced.jaxpr.in_avals) > _DIRECTION
    return Interpreted(results, graph.routine(graph.outputs), _in_stages(graph) if may_be_a_jvp else None)


def _in_stages(graph: Graph) -> _Staged:
    at_point, shared = graph.outputs[: len(graph.outputs) // 2], graph.apart_from(_DIRECTION)
    return _Staged(graph.routine(at_point), graph.routine(shared), graph.routine(graph.outputs, [_DIRECTION, *shared]))


def _operations(jaxpr: Any, is_written_out: bool) -> int:
    """How many there are, if each scan is written out or if it is not."""
    count = 0
    for equation in jaxpr.eqns:
        inner = sum(_operations(value, is_written_out) for value in equation.params.values() if hasattr(value, "eqns"))
        count += inner * (equation.params.get("length", 1) if is_written_out else 1) or 1
    return count
