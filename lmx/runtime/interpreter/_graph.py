"""A trace as one list of NumPy operations, without the work that a compiler would leave out."""

import functools
from collections.abc import Callable, Sequence
from operator import itemgetter, methodcaller
from typing import Any, NamedTuple

import numpy as np

from ._arithmetic import ARITHMETIC
from ._movement import MOVEMENT, only_reshapes, window
from ._rules import Equation, Function, Shape, require

_LARGEST_ARRAY = 2**22  # NumPy makes whole the arrays that XLA would fuse away
_UNCHANGING = {"optimization_barrier", "stop_gradient", "copy"}
# Each call's parameter that holds its trace.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}

_Reader = Callable[[list[Any]], Sequence[Any]]


class Routine(NamedTuple):
    """Steps that each read some registers and write one. The arguments are the first registers."""

    other_registers: list[Any]
    steps: list[tuple[Function, _Reader, int]]
    read_results: _Reader

    def __call__(self, *arguments: Any) -> Sequence[Any]:
        registers = [*arguments, *self.other_registers]
        for function, read, target in self.steps:
            registers[target] = function(*read(registers))
        return self.read_results(registers)


class _Operation(NamedTuple):
    function: Function
    inputs: tuple[int, ...]


class Graph:
    """Numbered nodes: the arguments, then constants and operations.

    Calls and scans are written out, what is known already is computed now, and nothing is there twice.
    """

    def __init__(self, jaxpr: Any) -> None:
        self._arguments = len(jaxpr.in_avals)
        self._nodes: list[Any] = [None] * self._arguments
        self._known: dict[Any, Any] = {}
        self._before_reshaping: dict[int, tuple[int, Shape]] = {}
        self.outputs = self._add_jaxpr(jaxpr, range(self._arguments))

    def _is_constant(self, node: int) -> bool:
        return isinstance(self._nodes[node], np.ndarray)

    def _add_constant(self, value: Any, dtype: Any = None) -> int:
        require(dtype is None or isinstance(dtype, np.dtype))  # a random key has a type of JAX's own
        array = np.asarray(value, dtype)
        key = array.dtype, array.shape, array.tobytes()
        if key not in self._known:
            self._known[key] = len(self._nodes)
            self._nodes.append(array)
        return self._known[key]

    def _add_operation(self, function: Function, inputs: Sequence[int], has_several_results: bool = False) -> int:
        if not has_several_results and all(map(self._is_constant, inputs)):
            return self._add_constant(function(*(self._nodes[node] for node in inputs)))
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
            return self._add_jaxpr(equation.params[_CALLS[name]], inputs)
        if name == "scan":
            return self._add_scan(equation, inputs)
        if only_reshapes(equation):
            return [self._add_reshape(inputs[0], equation.invars[0].aval.shape, equation.outvars[0].aval.shape)]
        require(name in RULES)
        key = name, tuple(inputs), tuple(equation.params.items())
        if key not in self._known:
            self._known[key] = self._add_shortcut(equation, inputs) or self._add_primitive(equation, inputs)
        return self._known[key]

    def _add_reshape(self, node: int, before: Shape, after: Shape) -> int:
        """One takes the place of any chain of them."""
        node, before = self._before_reshaping.get(node, (node, before))
        if before == after:
            return node
        if (node, after) not in self._known:
            self._known[node, after] = self._add_operation(methodcaller("reshape", after), [node])
            self._before_reshaping[self._known[node, after]] = node, before
        return self._known[node, after]

    def _add_shortcut(self, equation: Equation, inputs: list[int]) -> list[int] | None:
        """Autodiff leaves many products with ones, and a loop that is written out many windows whose place is known."""
        name, shape = equation.primitive.name, equation.outvars[0].aval.shape
        if name == "mul":
            for kept, factor, variable in zip(inputs, inputs[::-1], equation.invars, strict=True):
                is_one = self._is_constant(factor) and np.all(self._nodes[factor] == 1)
                if is_one and variable.aval == equation.outvars[0].aval:
                    return [kept]
        if name == "dynamic_slice" and all(map(self._is_constant, inputs[1:])):
            place = window(equation.invars[0].aval.shape, shape, [self._nodes[node] for node in inputs[1:]])
            return [self._add_operation(itemgetter(place), inputs[:1])]
        return None

    def _add_primitive(self, equation: Equation, inputs: list[int]) -> list[int]:
        require(all(result.aval.size <= _LARGEST_ARRAY for result in equation.outvars))
        function = RULES[equation.primitive.name](equation)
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

    def apart_from(self, argument: int) -> list[int]:
        """What the outputs need besides this argument: the last nodes that do not depend on it."""
        dependent = {argument}
        for node, operation in enumerate(self._nodes):
            if isinstance(operation, _Operation) and not dependent.isdisjoint(operation.inputs):
                dependent.add(node)
        needed = set(self.outputs)
        for node in sorted(dependent - {argument}, reverse=True):
            if node in needed:
                needed.update(self._nodes[node].inputs)
        return [node for node in sorted(needed - dependent) if not self._is_constant(node)]

    def routine(self, outputs: Sequence[int], inputs: Sequence[int] | None = None) -> Routine:
        """The steps from the arguments, or from other `inputs`. A register is used again once its array is spent."""
        given = {node: position for position, node in enumerate(range(self._arguments) if inputs is None else inputs)}
        register_of = dict(given)
        others: list[Any] = []
        spare: list[int] = []

        def register(node: int) -> int:
            if node not in register_of:
                is_constant = self._is_constant(node)
                if spare and not is_constant:
                    register_of[node] = spare.pop()
                else:
                    register_of[node] = len(given) + len(others)
                    others.append(self._nodes[node] if is_constant else None)
            return register_of[node]

        read_results, steps = _reader([register(node) for node in outputs]), []
        # From the end backwards, a node is needed if it has a register, and before it is made that register is spare.
        for node, operation in reversed(list(enumerate(self._nodes))):
            if node in register_of and node not in given and isinstance(operation, _Operation):
                spare.append(register_of[node])
                read = _reader([register(operand) for operand in operation.inputs])
                steps.append((operation.function, read, register_of[node]))
        return Routine(others, steps[::-1], read_results)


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
    test, body = (graph.routine(graph.outputs) for graph in map(Graph, (params["cond_jaxpr"], params["body_jaxpr"])))
    return functools.partial(_run_while, test, body, params["cond_nconsts"], params["body_nconsts"])


def _run_while(test: Routine, body: Routine, of_test: int, of_body: int, *arrays: Any) -> Sequence[Any]:
    for_test, for_body = arrays[:of_test], arrays[of_test : of_test + of_body]
    state: Sequence[Any] = arrays[of_test + of_body :]
    while test(*for_test, *state)[0]:
        state = body(*for_body, *state)
    return state


RULES = ARITHMETIC | MOVEMENT | {"while": _while}
