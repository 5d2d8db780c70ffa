"""A trace run on NumPy gives what XLA makes of it, and what NumPy cannot run exactly is left to XLA."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import close
from jax import lax
from kinds import KINDS, PLAIN

import lmx
from lmx.kernels.algebra._special import vectorised_log
from lmx.kernels.algebra._stacks import invert
from lmx.kernels.optimise._bfgs import with_curvature
from lmx.runtime import _compile
from lmx.runtime.interpreter._graph import RULES
from lmx.runtime.interpreter._program import Interpreted, interpret

X = np.random.default_rng(0).normal(size=(3, 4, 5))
AWKWARD = np.array([np.nan, -np.inf, -800, -2.5, -1, -0.0, 0, 1e-20, 0.3, 1, 2, 40, 800, np.inf])
INSIDE, ANYWHERE = np.array([[3, 0], [3, 1], [2, 2]]), np.array([2, 9, 0, 2, 4])

UNARY = ["neg", "abs", "sign", "square", "sqrt", "rsqrt", "floor", "is_finite"]
UNARY += ["exp", "expm1", "log", "log1p", "logistic", "tanh", "erf", "erfc"]
BINARY = ["add", "sub", "mul", "div", "pow", "max", "min", "eq", "ne", "lt", "le", "gt", "ge"]
BITWISE = ["bitwise_and", "bitwise_or", "bitwise_xor", "shift_left", "shift_right_arithmetic"]


def newton_root(x):
    return lax.while_loop(lambda y: jnp.abs(y * y - x).max() > 1e-12, lambda y: (y + x / y) / 2, x)


def triangles(x):
    root = lax.linalg.cholesky(x[0] @ x[0].T)
    options = [{}, {"transpose_a": True}, {"unit_diagonal": True}, {"lower": False}]
    return [
        lax.linalg.triangular_solve(root + x[1, :, :4], x[2], left_side=True, **{"lower": True} | each)
        for each in options
    ]


def running(x, reverse):
    def step(total, item):
        return jnp.exp(-0.3) * total + item * x[0], (total.sum(), item[1:])

    return lax.scan(step, x[1], x, reverse=reverse)


OF_AN_ARRAY = {
    "powers": lambda x: [x**power for power in (-3, -1, 0, 1, 2, 5)] + [x ** jnp.arange(5)],
    "sums": lambda x: (x.sum(), x.sum((0, 2)), x[:1].sum(0), x[:0].sum(0), (x > 0).sum(1), jnp.cumsum(x, 1)),
    "extremes": lambda x: (x.max(1), x.min((0, 1)), (x > -2).all(2), (x > 2).any(0), ~(x > 0)),
    "products": lambda x: (jnp.einsum("abc,dbc->cda", x, x), jnp.einsum("abc,dbe->aecd", x, x), x[0, 0] @ x[1, 1]),
    "shapes": lambda x: (x.T.reshape(2, -1), x[:, None, :, :1].squeeze(3), x[::-1, 1::2], jnp.full((2, 4, 5), x[0])),
    "parts": lambda x: (jnp.split(x, [1, 1, 3], 1), jnp.unstack(x, axis=2), jnp.stack([x, -x], 2), jnp.hstack([x, x])),
    "grids": lambda x: x * lax.broadcasted_iota(x.dtype, x.shape, 1) + jnp.eye(4, 5, dtype=x.dtype),
    "margins": lambda x: lax.pad(x, x[0, 0, 0], [(1, 2, 1), (-1, 1, 0), (2, -3, 2)]),
    "types": lambda x: (x.astype(bool), (x > 0).astype(np.int32), x.sum().astype(np.float32), jnp.where(x > 0, x, 1)),
    "bits": lambda x: (vectorised_log(x), vectorised_log(x[0, 0, 0]), vectorised_log(x * 1e-310)),
    "unsigned": lambda x: lax.bitcast_convert_type(x, np.uint64) >> np.arange(0, 100, 20, np.uint64),
    "halves": lambda x: jnp.round(jnp.floor(4 * x) / 2),
    "triangles": triangles,
    "ones": lambda x: (x * jnp.ones(x.shape), jnp.ones(x.shape) * x[0], 1 * x[:, :1].T, x * (jnp.arange(5) > 0)),
    "places": lambda x: lax.fori_loop(0, 6, lambda j, y: y - y * lax.dynamic_index_in_dim(x, j, 1), x),
    "loops": lambda x: (newton_root(x * x), running(x, False), running(x, True)),
    "slopes": lambda x: jax.jvp(jax.grad(lambda x: jnp.tanh(running(x, False)[0]).sum()), (x,), (x[::-1],)),
}
OF_AN_INDEX = {
    "trusted": (INSIDE, lambda x, at: (x[:, at], x.at[:, at].add(x[:, at], mode="promise_in_bounds"))),
    "filled": (ANYWHERE, lambda x, at: (jnp.take(x, at, 1, fill_value=0), jnp.take(x, at, 0), x.at[..., at].add(x))),
    "windows": (ANYWHERE, lambda x, at: [lax.dynamic_slice_in_dim(x, start, 2, 1) for start in at]),
    "written": (ANYWHERE, lambda x, at: [lax.dynamic_update_slice_in_dim(x, -x[:, :2], start, 1) for start in at]),
}


def interpreted(function, *arguments):
    with _compile.precision():
        return interpret(jax.jit(function).trace(*arguments))


def assert_same(found, expected, rtol=1e-12, atol=1e-13):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for mine, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (mine.shape, mine.dtype) == (theirs.shape, theirs.dtype)
        if mine.dtype != jax.dtypes.float0:
            np.testing.assert_allclose(mine, theirs, rtol=rtol, atol=atol)


def assert_as_compiled(function, *arguments, **tolerance):
    program, before = pickle.loads(pickle.dumps(interpreted(function, *arguments))), pickle.dumps(arguments)
    with _compile.precision():
        assert_same(program(*arguments), jax.jit(function)(*arguments), **tolerance)
    assert pickle.dumps(arguments) == before


@pytest.mark.parametrize("dtype, rtol", [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_arithmetic_agrees_at_awkward_values(dtype, rtol):
    def table(x, y):
        return [getattr(lax, name)(x) for name in UNARY], [getattr(lax, name)(x, y) for name in BINARY]

    x, y = (each.astype(dtype) for each in np.meshgrid(AWKWARD, AWKWARD))
    assert_as_compiled(table, x, y, rtol=rtol, atol=1e-37)
    assert_as_compiled(table, x[3, 8], y[3, 8], rtol=rtol)


def test_whole_numbers_agree_when_they_overflow():
    def table(x, y):
        return [getattr(lax, name)(x, y) for name in [*BITWISE, "add", "mul"]], x.astype(np.int8)

    assert_as_compiled(table, *np.meshgrid(np.int32([-(2**31), -7, 0, 5, 2**31 - 1]), np.int32([0, 1, 31, 40])))


@pytest.mark.parametrize("name", OF_AN_ARRAY)
def test_operations_on_arrays_agree(name):
    assert_as_compiled(OF_AN_ARRAY[name], X)


@pytest.mark.parametrize("name", OF_AN_INDEX)
def test_indexing_agrees_inside_and_outside_an_array(name):
    index, function = OF_AN_INDEX[name]
    assert_as_compiled(function, X, index)
    assert_as_compiled(lambda x: jax.grad(lambda x: (function(x, index)[0] ** 3).sum())(x), X)


def test_every_rule_is_tried_above():
    def names(jaxpr):
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            for inner in equation.params.values():
                yield from names(inner) if hasattr(inner, "eqns") else ()

    with _compile.precision():
        traces = [jax.make_jaxpr(function)(X) for function in OF_AN_ARRAY.values()]
        traces += [jax.make_jaxpr(function)(X, index) for index, function in OF_AN_INDEX.values()]
    tried = {name for trace in traces for name in names(trace)}
    tried.add("one_minus_square")  # in the slope of tanh, in a newer JAX
    assert set(RULES) <= tried | {name.removeprefix("bitwise_") for name in UNARY + BINARY + BITWISE}


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.sort(x),
        lambda x: x.astype(int),
        lambda x: x[INSIDE[:, 1], INSIDE[:, 0]],
        lambda x: jnp.take(x, ANYWHERE, 1, mode="clip"),
        lambda x: lax.cumsum(x, reverse=True),
        lambda x: jax.vmap(newton_root)(x * x),
        lambda x: (x * 1j).real,
        lambda x: x + jax.random.normal(jax.random.key(0), x.shape),
        lambda x: lax.fori_loop(0, 5000, lambda _, x: x / 2 + 1, x),
        lambda x: (x.reshape(-1, 1) * jnp.arange(100_000)).sum(1),
    ],
)
def test_what_is_unknown_long_or_large_is_compiled(function):
    assert interpreted(function, X) is None
    with _compile.precision():
        close(_compile.call(function, X, quick=True), function(jnp.asarray(X)))


@pytest.mark.parametrize("may_interpret", [True, False])
def test_changes_along_directions_are_the_columns_of_the_hessian(may_interpret):
    def criterion(x, scale):
        return jnp.tanh(newton_root(lax.stop_gradient(scale)) * running(x, False)[0]).sum(), scale

    x, scale, directions = X[:, :2, 0], np.float64(2), np.eye(6).reshape(6, 3, 2)
    program = _compile.Program((with_curvature, criterion), (jax.devices()[0],), True, None, may_interpret)
    point, changes = program.along(directions, x, scale)
    assert isinstance(program.executable(()), Interpreted) == may_interpret
    with _compile.precision():
        hessian, _ = jax.hessian(criterion, has_aux=True)(x, scale)
    close([column for _, column, _ in changes], hessian.reshape(6, 3, 2), 1e-11, 1e-13)
    assert_same(program.along([], x, scale), (point, []), 0, 0)
    assert_same(program(x, directions[2], scale), (point, changes[2]), 0, 0)


def test_a_point_needs_fewer_steps_than_its_changes_and_those_repeat_none():
    program = interpreted(lambda x, direction: jax.jvp(OF_AN_ARRAY["powers"], (x,), (direction,)), X, X)
    point, shared, rest = (len(routine.steps) for routine in program.staged)
    assert 0 < point <= shared < shared + rest == len(program.whole.steps)


def test_a_matrix_that_is_not_positive_definite_gives_nan():
    for sign in (1, -1):
        matrix = sign * (np.eye(40) + np.cov(np.random.default_rng(0).normal(size=(40, 60))))
        assert_as_compiled(invert, np.stack([matrix, matrix + 0.1], -1))
    assert np.isnan(interpreted(invert, matrix)(matrix)[1])


def test_an_equation_that_a_rule_cannot_read_is_compiled(monkeypatch):
    monkeypatch.setitem(RULES, "exp", lambda equation: equation.params["renamed"])
    close(_compile.call(lambda x: jnp.exp(x), X, quick=True), np.exp(X))


def test_results_own_their_memory_and_ignore_the_layout_of_arguments():
    program = interpreted(lambda x: (x, jnp.ones(3), x.sum(0), x.sum()), X)
    first = program(X)
    assert not np.shares_memory(first[0], X)
    first[1][:] = 7
    again = program(np.asfortranarray(X))
    assert again[1].tolist() == [1, 1, 1] and np.array_equal(again[2], first[2]) and again[3] == first[3]


SEARCHED = [name for name, kind in KINDS.items() if kind.maker in ("lmer", "glmer", "gls", "mmrm")]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in PLAIN)) for name in SEARCHED]
)
def test_a_fits_programs_agree_with_their_compiled_forms(name, monkeypatch):
    calls, made = {}, _compile.Program.executable
    monkeypatch.setattr(_compile.Program, "executable", lambda self, x, **_: calls.update({self: x}) or made(self, x))
    repr(KINDS[name].fit())
    assert calls
    for program, arguments in list(calls.items()):
        if program._functions[0] is with_curvature:
            arguments = arguments[0], np.cos(arguments[0]), *arguments[2:]
        with _compile.precision():
            expected = jax.jit(functools.partial(*program._functions))(*arguments)
        assert_same(program(*arguments), expected, rtol=1e-7, atol=1e-8)


def test_small_models_of_the_usual_kinds_compile_nothing(sleep, monkeypatch):
    monkeypatch.setattr(_compile, "_programs", type(_compile._programs)())
    monkeypatch.setattr(_compile.Program, "_cache_entry", lambda self: None)
    monkeypatch.setattr(_compile.Program, "_compile", lambda self, *_: pytest.fail(f"{self._functions} was compiled"))
    fit = lmx.lmer("Reaction ~ Days + (Days | Subject)", sleep)
    close(fit.coef, [251.405105, 10.467286], 1e-7)
    close(lmx.anova(fit, ddf="kenward-roger").den_df, 17, 1e-6)
    assert np.isfinite(fit.predict(sleep, interval="confidence")).all(axis=None)
    repr(lmx.lmer("diameter ~ (1 | plate) + (1 | sample)", lmx.datasets.load("Penicillin")))
    repr(lmx.gls("Reaction ~ Days", sleep, correlation=lmx.AR1("Subject")))
    repr(lmx.glmer("cbind(incidence, size - incidence) ~ period + (1 | herd)", lmx.datasets.load("cbpp"), "binomial"))
