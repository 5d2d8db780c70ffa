"""The unit-free coordinates in which a search sees a family's own parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._errors import LmxError
from ...kernels.laplace._own_parameters import Coordinates
from ...runtime._sizes import block_diagonal
from ..families._distribution import trials_of
from ..families._own_parameter import Guess, OwnParameter
from ..families._own_values import OwnValues

# The optimiser treats a parameter near zero as a standard deviation on its boundary, and limits each step by the
# parameters' size. So those that have no boundary are shifted, and begin at this value in place of zero.
ORIGIN = 5.0
_FAR_OUT = 9.0  # a logit or a logarithm that has moved so far has next to no gradient left, for any data


@dataclass(frozen=True, eq=False)
class OwnSpace:
    """A point here is the family's coordinates, then the effects'."""

    own: OwnValues
    coordinates: Coordinates
    home: np.ndarray  # its coordinates at the first guess

    @property
    def size(self) -> int:
        """The count of its coordinates."""
        return len(self.home)

    def values(self, x: np.ndarray) -> np.ndarray:
        """`[..., d]` to `[..., m]`."""
        found = self.coordinates.at(x.reshape(-1, x.shape[-1]).T).T
        return found.reshape(*x.shape[:-1], len(self.coordinates.mixing))

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Those of the values, `[m, d]`."""
        centre, matrix, is_log, is_square, mixing = self.coordinates
        plain = centre + matrix @ x
        return mixing * np.where(is_log, np.exp(is_log * plain), np.where(is_square, 2 * plain, 1)) @ matrix

    def _before_curve(self, curved: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.where(
                self.coordinates.is_log,
                np.log(curved),
                np.where(self.coordinates.is_square, np.sqrt(np.maximum(curved, 0)), curved),
            )

    def point(self, values: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """The one with these values, and these coordinates of the effects."""
        centre, matrix, *_, mixing = self.coordinates
        lengths = np.linalg.norm(mixing, axis=0)
        plain = self._before_curve(np.linalg.lstsq(mixing / lengths, values)[0] / lengths)
        return np.append((plain - centre - matrix[:, self.size :] @ effects) / np.diag(matrix), effects)

    def constraint(self, position: int, value: float) -> tuple[np.ndarray, float]:
        """A contrast of the point, and the value of it that gives one parameter this value. See `straightened`."""
        centre, matrix, is_log, is_square, mixing = self.coordinates
        row = mixing[position]
        if row @ (is_log | is_square):
            value = row @ np.where(row, self._before_curve(np.full(len(row), value)), 0)
        return row @ matrix, value - row @ centre

    def straightened(self, x: np.ndarray) -> "OwnSpace":
        """The same to first order at `x`, but such that any one value is fixed by a linear constraint."""
        if not self.own.where(lambda parameter: parameter.scale == "rising").any():
            return self
        slopes, never = self.slopes(x), np.zeros(self.size, bool)
        return replace(
            self, coordinates=Coordinates(self.values(x) - slopes @ x, slopes, never, never, np.eye(self.size))
        )

    def lifted(self, x: np.ndarray) -> np.ndarray:
        """The point, moved clear of each limit."""
        x, is_square = x.copy(), self.coordinates.is_square
        own, at_home = x[: self.size], np.append(self.home, x[self.size :])
        own[is_square] = np.maximum(np.abs(own[is_square]), 1)
        moved = self.values(x) - self.values(at_home)
        for name, side in self.own.design.sides.items():
            is_own = self.own.where(lambda parameter, name=name: parameter.side == name)  # type: ignore[misc]
            if np.abs(side.x @ moved[is_own]).max() > _FAR_OUT:
                np.copyto(own, self.home, where=self.coordinates.mixing[is_own].any(0))
        return x


class _Coordinates(NamedTuple):
    """Some coordinates: the centre is where they are zero."""

    centre: np.ndarray
    unit: np.ndarray
    scale: np.ndarray
    mixing: np.ndarray
    home: np.ndarray


def _shifted(start: np.ndarray, unit: float, scale: str, mixing: np.ndarray) -> _Coordinates:
    ones = np.ones(len(start))
    return _Coordinates(start - unit * ORIGIN, unit * ones, np.full(len(start), scale), mixing, ORIGIN * ones)


def _of_parameter(own: OwnValues, parameter: OwnParameter, guess: Guess, cases: float) -> _Coordinates:
    design, se = own.design, guess.se or np.sqrt(2 / cases)
    if parameter.side is not None:
        basis, level = own.bases[parameter.side], guess.value
        if parameter.scale != "plain":
            level = parameter.power * np.log(max(level, se) if parameter.scale == "square" else level)
        effects = level * design.weights @ basis.coordinates(design.sides[parameter.side].x)
        return _shifted(effects, np.sqrt(2 * design.weights.sum() / cases), "plain", basis.to_coef)
    if parameter.scale == "square":
        return _Coordinates(np.zeros(1), np.sqrt([se]), np.array(["square"]), np.eye(1), np.sqrt([guess.value / se]))
    start = np.log(guess.value) if parameter.scale == "log" else guess.value
    return _shifted(np.array([start]), se, parameter.scale, np.eye(1))


def _of_thresholds(guesses: Sequence[Guess], cases: float) -> _Coordinates:
    """The middle one is free, and each step outwards from it is a square. An outer level can then be empty alone."""
    cuts, unit = np.array([guess.value for guess in guesses]), 1 / np.sqrt(cases)
    middle, position = len(cuts) // 2, np.arange(len(cuts))
    above, below = (
        (middle < position) & (position <= position[:, None]),
        (position[:, None] <= position) & (position < middle),
    )
    is_middle = position == middle
    mixing = 1.0 * above - below + is_middle
    steps = np.linalg.solve(mixing, cuts)
    return _Coordinates(
        centre=is_middle * (cuts[middle] - 2 * unit * ORIGIN),
        unit=unit * (1 + is_middle),
        scale=np.where(is_middle, "anchor", "square"),
        mixing=mixing,
        home=np.where(is_middle, ORIGIN, np.sqrt(np.abs(steps)) / unit),
    )


def own_space(own: OwnValues, guesses: Sequence[Guess], mean_slopes: np.ndarray) -> OwnSpace:
    """About these guesses. `mean_slopes` are those of the rows' mean η along the effects, which thresholds follow."""
    design, parameters = own.design, own.family.parameters
    trials = trials_of(design)
    cases = float(np.sum(design.weights if trials is None else design.weights / trials))
    pairs = list(zip(parameters, guesses, strict=True))
    blocks = [_of_parameter(own, *pair, cases) for pair in pairs if pair[0].scale != "rising"]
    if cuts := [guess for parameter, guess in pairs if parameter.scale == "rising"]:
        blocks.append(_of_thresholds(cuts, cases))
    centre, unit, scale, home = (np.concatenate([each[at] for each in blocks]) for at in (0, 1, 2, 4))
    if not np.isfinite(centre).all():
        raise LmxError(f"The data give the {own.family.name} family's parameters no value to start from.")
    lean = np.outer(scale == "anchor", mean_slopes)
    coordinates = Coordinates(
        centre=centre - ORIGIN * lean.sum(1),
        matrix=np.hstack([np.diag(unit), lean]),
        is_log=scale == "log",
        is_square=scale == "square",
        mixing=block_diagonal(*(block.mixing for block in blocks)),
    )
    return OwnSpace(own, coordinates, home)
