"""Polynomial and spline bases with R's knots and extrapolation. `state` keeps what they learn."""

import itertools
from typing import Any

import numpy as np

from .._errors import LmxError, check_count, check_flag, warn
from ..runtime._memory import require_memory

Learnt = dict[str, Any]
_MAX_DEGREE = 30


def _degree(value: Any) -> int:
    degree = check_count("degree", value)
    if degree > _MAX_DEGREE:
        raise LmxError(f"degree is {degree}; the limit is {_MAX_DEGREE}. Use a spline instead.")
    return degree


def _finite(x: np.ndarray) -> np.ndarray:
    if x.ndim != 1:
        raise LmxError("it takes a single numeric column.")
    return x[np.isfinite(x)]


def poly(state: Learnt, x: np.ndarray, *more: Any, degree: Any = 1, raw: bool = False) -> np.ndarray:
    """Orthogonal polynomials of one variable, or of several up to a total degree."""
    from formulaic.transforms import poly as orthogonal

    if more and np.ndim(more[-1]) == 0:
        *variables, degree = x, *more
    else:
        variables = [x, *more]
    degree, raw = _degree(degree), check_flag("raw", raw)
    require_memory(len(x) * (degree + 1.0) ** len(variables), "The polynomial", "Lower its degree.")
    powers = []
    for position, values in enumerate(variables):
        if not raw and str(position) not in state:
            if (distinct := len(np.unique(_finite(values)))) <= degree:
                raise LmxError(f"degree must be less than the {distinct} distinct values.")
            state[str(position)] = {}
            orthogonal(_finite(values), degree, _state=state[str(position)])
        basis = (
            values[:, None] ** np.arange(1, degree + 1)
            if raw
            else orthogonal(values, degree, _state=state[str(position)])
        )
        powers.append(np.column_stack([np.ones(len(x)), np.asarray(basis)]))
    orders = (order[::-1] for order in itertools.product(range(degree + 1), repeat=len(variables)))
    kept = [order for order in orders if 0 < sum(order) <= degree]
    return np.column_stack([np.prod([p[:, i] for p, i in zip(powers, order, strict=True)], 0) for order in kept])


def scale(state: Learnt, x: np.ndarray, center: Any = True, scale: Any = True) -> np.ndarray:
    """Centre, and divide by the standard deviation."""
    from formulaic.transforms import scale as standardise

    if not state:
        if len(finite := x[np.isfinite(x).reshape(len(x), -1).all(1)]) < 2:
            raise LmxError("it needs at least two finite values.")
        standardise(finite, center, scale, _state=state)
        if state["scale"] is not None and not np.all(state["scale"] > 0):
            raise LmxError("a constant column cannot be scaled.")
    return np.asarray(standardise(x, center, scale, _state=state))


def _learn_knots(state: Learnt, x: np.ndarray, df: Any, fixed_df: int, knots: Any, boundary: Any) -> None:
    if state:
        return
    x = _finite(x)
    ends = np.sort(np.asarray((x.min(), x.max()) if boundary is None else boundary, float))
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise LmxError("it needs two distinct boundary knots, so a column that varies.")
    if knots is None:
        inner = 0 if df is None else check_count("df", df, fixed_df) - fixed_df
        if inner > len(x):
            raise LmxError(f"df exceeds the {len(x)} rows.")
        knots = np.quantile(x[(x >= ends[0]) & (x <= ends[1])], np.linspace(0, 1, inner + 2)[1:-1])
    knots = np.sort(np.atleast_1d(np.asarray(knots, float)))
    if df is not None and df != len(knots) + fixed_df:
        warn(f"df = {df:g} is not used: the knots give the spline {len(knots) + fixed_df} columns.")
    if np.any((knots <= ends[0]) | (knots >= ends[1])):
        raise LmxError("its knots must lie strictly between the boundary knots. Lower df, or give other knots.")
    require_memory((len(x) + len(knots)) * len(knots) * 3.0, "The spline", "Lower its df.")
    state.update(ends=ends, knots=knots)


def _b_splines(state: Learnt, degree: int) -> Any:
    from scipy.interpolate import BSpline

    low, high = state["ends"]
    knots = np.concatenate([[low] * (degree + 1), state["knots"], [high] * (degree + 1)])
    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


def bs(
    state: Learnt,
    x: np.ndarray,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> np.ndarray:
    """B-splines, which continue as polynomials beyond the boundary knots."""
    degree = _degree(degree)
    _learn_knots(state, x, df, degree + check_flag("intercept", intercept), knots, Boundary_knots)
    return _b_splines(state, degree)(x)[:, int(not intercept) :]


def warn_beyond_knots(state: Learnt, x: np.ndarray) -> None:
    """B-splines are unreliable there."""
    low, high = state["ends"]
    if outside := int(np.sum((x < low) | (x > high))):
        warn(
            f"bs(): {outside} values lie beyond the boundary knots {low:g} and {high:g}, where it grows as a "
            "polynomial."
        )


def ns(
    state: Learnt, x: np.ndarray, df: Any = None, knots: Any = None, intercept: bool = False, Boundary_knots: Any = None
) -> np.ndarray:
    """Natural cubic splines, which continue as straight lines beyond the boundary knots."""
    _learn_knots(state, x, df, 1 + check_flag("intercept", intercept), knots, Boundary_knots)
    splines, first = _b_splines(state, 3), int(not intercept)
    inside = np.clip(x, *state["ends"])
    basis = splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)
    rotation = np.linalg.qr(splines(state["ends"], nu=2)[:, first:].T, mode="complete").Q
    return basis[:, first:] @ rotation[:, 2:]


def tp(state: Learnt, x: np.ndarray, knots: Any, degree: Any = 3) -> np.ndarray:
    """The truncated power basis: x, ..., x^degree, then (x − knot)₊^degree for each knot."""
    degree = _degree(degree)
    beyond = np.maximum(x[:, None] - np.atleast_1d(np.asarray(knots, float)), 0) ** degree
    return np.column_stack([x[:, None] ** np.arange(1, degree + 1), beyond])
