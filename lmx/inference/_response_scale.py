"""A transformed response, and the way back from it, one step at a time."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._errors import LmxError, warn
from ..formula._design import Design
from ..formula._syntax import Call, Chain, Name, Node, label, walk
from ._log_scale import LOGARITHMS, LogScale, affine, log_scale

_ENDS = ["estimate", "lower", "upper"]
_ANGLES = (-np.pi / 2, np.pi / 2)
_Map = Callable[[np.ndarray], np.ndarray]


class _Step(NamedTuple):
    """One function undone. A limit beyond the function's range goes to the end of its domain."""

    undo: _Map
    slope: _Map  # of `undo`
    limits: tuple[float, float] = (-np.inf, np.inf)  # of the function's range


def _linear(slope: float, shift: float) -> _Step:
    return _Step(lambda v: (v - shift) / slope, lambda v: np.full_like(v, 1 / slope))


def _power(power: float) -> _Step:
    return _Step(
        lambda v: np.maximum(v, 0) ** (1 / power), lambda v: np.maximum(v, 0) ** (1 / power - 1) / power, (0, np.inf)
    )


def _arcsine(v: np.ndarray) -> np.ndarray:
    return np.clip(v, *_ANGLES)


_EXP = _Step(np.exp, np.exp)
_FUNCTIONS = {
    "sqrt": [_power(0.5)],
    "log": [_EXP],
    "log1p": [_EXP, _linear(1, 1)],
    "exp": [_Step(lambda v: np.log(np.maximum(v, 0)), np.reciprocal, (0, np.inf))],
    **dict.fromkeys(("logit", "qlogis"), [_Step(special.expit, lambda v: special.expit(v) * special.expit(-v))]),
    **dict.fromkeys(("asin", "arcsin"), [_Step(lambda v: np.sin(_arcsine(v)), lambda v: np.cos(_arcsine(v)), _ANGLES)]),
    **dict.fromkeys(("asinh", "arcsinh"), [_Step(np.sinh, np.cosh)]),
    **dict.fromkeys(("atanh", "arctanh"), [_Step(np.tanh, lambda v: np.cosh(v) ** -2)]),
}


class ResponseScale(NamedTuple):
    """A response, and the `variable` inside it."""

    node: Node
    variable: str

    @property
    def response(self) -> str:
        return label(self.node)

    @property
    def title(self) -> str:
        """What the means become."""
        return "Back-transformed means"

    def undone(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variable's values, and their slopes. A slope is NaN where no value of the variable gives that one."""
        slopes = np.ones_like(values)
        with np.errstate(all="ignore"):
            for step in _unwound(self.node)[0]:
                is_beyond = (values < step.limits[0]) | (values > step.limits[1])
                values, slopes = step.undo(values), np.where(is_beyond, np.nan, slopes * step.slope(values))
        return values, slopes

    def means(self, table: pd.DataFrame) -> pd.DataFrame:
        """Means of the response as values of the variable."""
        result, (values, slopes) = table.copy(), self.undone(table[_ENDS].to_numpy())
        result[_ENDS] = np.column_stack([values[:, 0], np.sort(values[:, 1:], axis=1)])
        result["se"] *= np.abs(slopes[:, 0])
        if (is_beyond := np.isnan(slopes[:, 0]) & table["estimate"].notna().to_numpy()).any():
            warn(f"{is_beyond.sum()} of the means are NaN: no {self.variable} gives such a value of {self.response}.")
            result.loc[is_beyond, [*_ENDS, "se"]] = np.nan
        return result

    def ratios(self, table: pd.DataFrame) -> pd.DataFrame:
        """Differences of logits as odds ratios."""
        if _logit_of(self.node) is None:
            raise LmxError(
                f"Differences of {self.response} are no ratios of anything. Take the contrasts before back_transform()."
            )
        return LogScale(1.0, 1.0, 0.0, "", "").ratios(table)

    def note(self, of_ratios: bool) -> str:
        """What the table holds."""
        subject = "Ratios are of odds" if of_ratios else f"Means are of {self.variable}"
        return f"Back-transformed from the scale of {self.response}, on which the tests are made. {subject}."


def response_scale(design: Design) -> LogScale | ResponseScale:
    """The way back from the design's response, or a refusal."""
    response = design.formula.response
    columns = design.reads[response]
    refusal = LmxError(
        "back_transform needs a response such as log(y + 1), sqrt(y), 1/y, logit(y) or bcPower(y, 0.5), "
        f"not '{label(response)}'."
    )
    if any(isinstance(node, Call) and node.function in design.evaluator.functions for node in walk(response)):
        return log_scale(design, refusal)
    is_logged = isinstance(response, Call) and response.function.removeprefix("np.") in LOGARITHMS
    if is_logged and _logit_of(response) is None:
        return log_scale(design, refusal)
    steps, variable = _unwound(response)
    if variable is None or len(steps) < 2:
        raise refusal
    scale = ResponseScale(response, label(variable))
    # A power hides a sign, so the way back is tried on the data.
    original = design.evaluator.variable(
        variable, {name: design.table[name][design.rows] for name in columns}, design.n
    )
    if not np.allclose(scale.undone(design.y)[0], original, rtol=1e-6, atol=1e-9 * np.abs(original).max()):
        raise LmxError(f"'{label(response)}' cannot be undone, as what it raises to a power is not always positive.")
    return scale


def _logit_of(node: Node) -> Node | None:
    """The p of logit(p), or of log(p / (1 - p))."""
    match node:
        case Call("logit" | "qlogis", ((None, share),)):
            return share
        case Call("log" | "np.log", ((None, Chain((share, rest), ("/",))),)):
            own, other = affine(share), affine(rest)
            if own.variable is not None and other == (own.variable, -own.slope, 1 - own.shift):
                return share
    return None


def _unwound(node: Node) -> tuple[list[_Step], Node | None]:
    """The steps from a node to the innermost variable that it can be solved for."""
    outer = affine(node)
    steps = [_linear(outer.slope, outer.shift)]
    if outer.variable is None or (found := next(_outermost(outer.variable), None)) is None:
        return steps, outer.variable
    further, variable = _unwound(found[1])
    return [*steps, *found[0], *further], variable


def _outermost(node: Node) -> Iterator[tuple[list[_Step], Node]]:
    """The steps that undo a node's last operation, and what that acts on; nothing if it has no inverse."""
    if (share := _logit_of(node)) is not None:
        yield _FUNCTIONS["logit"], share
    match node:
        case Call("bcPower", ((_, inner), (_, given))) if (power := _constant(given)) is not None:
            yield [_linear(1 / power, -1 / power), _power(power)] if power else [_EXP], inner
        case Call(function, ((None, inner),)) if function.removeprefix("np.") in _FUNCTIONS:
            yield _FUNCTIONS[function.removeprefix("np.")], inner
        case Chain((inner, given), ("^",)) if power := _constant(given):
            yield [_power(power)], inner
        case Chain((given, inner), ("/",)) if numerator := _constant(given):
            yield [_linear(numerator, 0), _power(-1)], inner


def _constant(node: Node) -> float | None:
    value = affine(node)
    return value.shift if value.variable is None else None


def transformation_note(design: Design) -> list[str]:
    """What a table on the scale of a transformed response says of that."""
    response = design.formula.response
    if design.has_trials or isinstance(affine(response).variable, Name):
        return []
    return [f"On the scale of {label(response)}."]
