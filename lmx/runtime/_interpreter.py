"""Run a traced kernel on NumPy, an operation at a time.

A small model's program takes longer to compile than it will ever run. Its trace holds the kernel and all
that autodiff made of it, so running that gives the compiled program's answer, up to rounding.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from .._collector import collector_paused
from ._primitives import RULES, Equation, Function, Unsupported, require

# Each operation costs NumPy half a microsecond however small it is. With more, a repeated fit would be slower.
_MOST_OPERATIONS = 4000
_LARGEST_ARRAY = 2**20  # NumPy makes whole the arrays that XLA would fuse away
_UNCHANGING = {"optimization_barrier", "stop_gradient", "copy"}
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}

_Reader = Callable[[list[Any]], Sequence[Any]]


class _Routine(NamedTuple):
    """Steps that each read some registers and write one. The arguments are the first registers."""

    other_registers: list[Any]
    steps: list[tuple[Function, _Reader, int]]
    read_results: _Reader

    def __call__(self, *arguments: Any) -> Sequence[Any]:
        registers = [*arguments, *self.other_registers]
        for function, read, target in self.steps:
            registers[target] = function(*read(registers))
        return self.read_results(registers)


class _Function(NamedTuple):
    routine: _Routine
    results: Any  # their structure

    @np.errstate(all="ignore")
    def __call__(self, *arguments: Any) -> Any:
        # The order of a sum follows an array's layout, so every argument is given the same one.
        leaves = self.routine(*[np.asarray(leaf, order="C") for leaf in jax.tree.leaves(arguments)])
        return self.results.unflatten([np.array(leaf, order="C") for leaf in leaves])


class Interpreted(NamedTuple):
    """A kernel as functions of NumPy arrays, which can be pickled."""

    all_results: _Function
    first_result: _Function


@collector_paused()
def interpret(traced: jax.stages.Traced) -> Interpreted | None:
    """None if the kernel is long or large, or has an operation that NumPy lacks."""
    try:
        require(_operations(traced.jaxpr.jaxpr) <= _MOST_OPERATIONS)
        with np.errstate(all="ignore"):
            graph = _Graph(traced.jaxpr)
    except Unsupported:
        return None
    results: Any = jax.tree.structure(traced.out_info)
    first = (results.children() or [results])[0]
    return Interpreted(*(_Function(graph.routine(graph.outputs[: each.num_leaves]), each) for each in (results, first)))


def _operations(jaxpr: Any) -> int:
    """How many a call runs, if each `while` loop takes one turn."""
    count = 0
    for equation in jaxpr.eqns:
        inner = sum(_operations(value) for value in equation.params.values() if hasattr(value, "eqns"))
        count += inner * equation.params.get("length", 1) or 1
    return count


class _Operation(NamedTuple):
    function: Function
    inputs: tuple[int, ...]


class _Graph:
    """A trace as one list of numbered nodes: its arguments, then constants and operations.

    Calls and scans are written out, what is known already is computed now, and nothing is there twice.
    """

    def __init__(self, jaxpr: Any) -> None:
        self._arguments = len(jaxpr.in_avals)
        self._nodes: list[np.ndarray | _Operation | None] = [None] * self._arguments
        self._known: dict[Any, Any] = {}
        self.outputs = self._add_jaxpr(jaxpr, range(self._arguments))

    def _add_constant(self, value: Any, dtype: Any = None) -> int:
        require(dtype is None or isinstance(dtype, np.dtype))  # a random key has a type of JAX's own
        array = np.asarray(value, dtype)
        key = array.dtype, array.shape, array.tobytes()
        if key not in self._known:
            self._known[key] = len(self._nodes)
            self._nodes.append(array)
        return self._known[key]

    def _add_operation(self, function: Function, inputs: Sequence[int], has_several_results: bool = False) -> int:
        operands = [self._nodes[node] for node in inputs]
        if not has_several_results and all(isinstance(operand, np.ndarray) for operand in operands):
            return self._add_constant(function(*operands))
        self._nodes.append(_Operation(function, tuple(inputs)))
        return len(self._nodes) - 1

    def _add_jaxpr(self, closed: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        node_of = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            node_of[variable] = self._add_constant(value, variable.aval.dtype)

        def node(atom: Any) -> int:
            return self._add_constant(atom.val, atom.aval.dtype) if hasattr(atom, "val") else node_of[atom]

        for equation in jaxpr.eqns:
            outputs = self._add_equation(equation, [node(atom) for atom in equation.invars])
            node_of.update(zip(equation.outvars, outputs, strict=True))
        return [node(atom) for atom in jaxpr.outvars]

    def _add_equation(self, equation: Equation, inputs: list[int]) -> list[int]:
        name = equation.primitive.name
        if name in _UNCHANGING:
            return inputs
        if name in _CALLS:
            return self._add_jaxpr(equation.params.get("jaxpr") or equation.params["call_jaxpr"], inputs)
        if name == "scan":
            return self._add_scan(equation, inputs)
        require(name in RULES or name == "while")
        key = name, tuple(inputs), tuple(equation.params.items())
        if key not in self._known:
            self._known[key] = self._add_primitive(equation, inputs)
        return self._known[key]

    def _add_primitive(self, equation: Equation, inputs: list[int]) -> list[int]:
        require(all(result.aval.size <= _LARGEST_ARRAY for result in equation.outvars))
        function = RULES.get(equation.primitive.name, _while)(equation)
        node = self._add_operation(function, inputs, equation.primitive.multiple_results)
        if not equation.primitive.multiple_results:
            return [node]
        return [self._add_operation(itemgetter(position), [node]) for position in range(len(equation.outvars))]

    def _add_scan(self, equation: Equation, inputs: list[int]) -> list[int]:
        body, length = equation.params["jaxpr"], equation.params["length"]
        require(length > 0)
        # JAX's versions count the kinds of argument differently. What is scanned or stacked has one axis more outside.
        whole = _of_equal_rank(equation.invars, body.in_avals)
        carried = _of_equal_rank(equation.outvars, body.out_avals)
        fixed, state, scanned = inputs[: whole - carried], inputs[whole - carried : whole], inputs[whole:]
        stacked = {}
        for turn in reversed(range(length)) if equation.params["reverse"] else range(length):
            items = [self._add_operation(itemgetter(turn), [node]) for node in scanned]
            outputs = self._add_jaxpr(body, [*fixed, *state, *items])
            state, stacked[turn] = outputs[:carried], outputs[carried:]
        stacks = zip(*(stacked[turn] for turn in range(length)), strict=True)
        return [*state, *(self._add_operation(_stack, items) for items in stacks)]

    def routine(self, outputs: Sequence[int]) -> _Routine:
        """The steps that these nodes need. A register is used again once its array is spent, which frees that."""
        register_of = {node: node for node in range(self._arguments)}
        others: list[Any] = []
        spare: list[int] = []

        def register(node: int) -> int:
            if node not in register_of:
                is_constant = isinstance(self._nodes[node], np.ndarray)
                if spare and not is_constant:
                    register_of[node] = spare.pop()
                else:
                    register_of[node] = self._arguments + len(others)
                    others.append(self._nodes[node] if is_constant else None)
            return register_of[node]

        read_results, steps = _reader([register(node) for node in outputs]), []
        # From the end backwards, a node is needed if it has a register, and before it is made that register is spare.
        for node, operation in reversed(list(enumerate(self._nodes))):
            if node in register_of and isinstance(operation, _Operation):
                spare.append(register_of[node])
                read = _reader([register(operand) for operand in operation.inputs])
                steps.append((operation.function, read, register_of[node]))
        return _Routine(others, steps[::-1], read_results)


def _reader(registers: Sequence[int]) -> _Reader:
    if len(registers) > 1:
        return itemgetter(*registers)
    return itemgetter(slice(registers[0], registers[0] + 1) if registers else slice(0))


def _of_equal_rank(outside: Sequence[Any], inside: Sequence[Any]) -> int:
    return sum(outer.aval.ndim == inner.ndim for outer, inner in zip(outside, inside, strict=True))


def _stack(*items: np.ndarray) -> np.ndarray:
    return np.array(items)


def _while(equation: Equation) -> Function:
    params = equation.params
    require(params["cond_jaxpr"].out_avals[0].shape == ())  # `vmap` gives each lane a test of its own
    test, body = (graph.routine(graph.outputs) for graph in map(_Graph, (params["cond_jaxpr"], params["body_jaxpr"])))
    return partial(_run_while, test, body, params["cond_nconsts"], params["body_nconsts"])


def _run_while(test: _Routine, body: _Routine, of_test: int, of_body: int, *arrays: Any) -> Sequence[Any]:
    for_test, for_body = arrays[:of_test], arrays[of_test : of_test + of_body]
    state: Sequence[Any] = arrays[of_test + of_body :]
    while test(*for_test, *state)[0]:
        state = body(*for_body, *state)
    return state
