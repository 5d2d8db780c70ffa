"""How the optimiser's unit-free parameters map to the covariances of the random effects."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._errors import LmxError, listing
from ...formula._groups import Grouping

# A standard deviation below this, in the optimiser's units, moves the criterion by less than 1e-8.
NEGLIGIBLE = 0.01


@dataclass(frozen=True, eq=False)
class Block:
    """Effects that are correlated with each other. Their Λ is `rotation` times a lower triangle."""

    factor: int
    columns: range
    start: int  # of its parameters, which fill the triangle row by row
    rotation: np.ndarray

    @cached_property
    def cells(self) -> tuple[np.ndarray, ...]:
        """The rows and columns of its parameters in the triangle."""
        return np.tril_indices(len(self.columns))

    @property
    def parameters(self) -> slice:
        """Its parameters among all."""
        return slice(self.start, self.start + len(self.cells[0]))

    @property
    def span(self) -> slice:
        """Its columns among its factor's."""
        return slice(self.columns.start, self.columns.stop)

    def triangle(self, x: np.ndarray) -> np.ndarray:
        """`[..., d]` to `[..., k, k]`."""
        lower = np.zeros((*x.shape[:-1], len(self.columns), len(self.columns)))
        lower[..., self.cells[0], self.cells[1]] = x[..., self.parameters]
        return lower


@dataclass(frozen=True, eq=False)
class Parameters:
    """Each factor's columns are multiplied by its `whitening`, which removes their units."""

    blocks: tuple[Block, ...]
    whitening: tuple[np.ndarray, ...]
    counts: tuple[int, ...]  # the groups of each factor

    @property
    def size(self) -> int:
        """The count of parameters."""
        return self.blocks[-1].parameters.stop

    @cached_property
    def on_diagonal(self) -> np.ndarray:
        """Which parameters are on the diagonal of their triangle."""
        return np.concatenate([np.equal(*block.cells) for block in self.blocks])

    @cached_property
    def patterns(self) -> list[np.ndarray]:
        """For each factor, the `[k, k, d]` array that takes the parameters to its whitened Λ."""
        patterns = [np.zeros((*matrix.shape, self.size)) for matrix in self.whitening]
        for block in self.blocks:
            basis = block.rotation @ block.triangle(np.eye(self.size))
            patterns[block.factor][block.span, block.span] = np.moveaxis(basis, 0, -1)
        return patterns

    def roots(self, x: np.ndarray) -> list[np.ndarray]:
        """Each factor's Λ, in the data's units: its effects have covariance σ² ΛΛ'."""
        return [matrix @ (pattern @ x) for matrix, pattern in zip(self.whitening, self.patterns, strict=True)]

    def diagonal(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Parameters for uncorrelated effects, from one standard deviation for each column of each factor."""
        return np.concatenate([np.diag(values[block.factor][block.span])[block.cells] for block in self.blocks])

    def aligned(self, x: np.ndarray) -> tuple["Parameters", np.ndarray]:
        """The same covariances along their principal axes, where a boundary is a last column of zeros."""
        blocks, aligned = [], []
        for block in self.blocks:
            axes, lengths, _ = np.linalg.svd(block.rotation @ block.triangle(x))
            blocks.append(replace(block, rotation=axes))
            aligned.append(np.diag(lengths)[block.cells])
        return replace(self, blocks=tuple(blocks)), np.concatenate(aligned)

    def expressed(self, other: "Parameters", x: np.ndarray) -> np.ndarray:
        """The covariances that `x` gives under other rotations, in these."""
        triangles = []
        for own, block in zip(self.blocks, other.blocks, strict=True):
            root = own.rotation.T @ block.rotation @ block.triangle(x)
            triangles.append(np.linalg.qr(root.T).R.T[own.cells])
        return np.concatenate(triangles)

    def lifted(self, x: np.ndarray, least: float = 1.0) -> np.ndarray:
        """`x` with its diagonal moved clear of zero, where the gradient vanishes for any data."""
        return np.where(self.on_diagonal & (np.abs(x) < least), least, x)

    def snapped(self, x: np.ndarray) -> np.ndarray:
        """`x` with negligible columns of Λ set to zero."""
        result = np.empty_like(x)
        for block in self.blocks:
            lower = block.triangle(x)
            lower *= np.abs(lower).max(-2, keepdims=True) >= NEGLIGIBLE
            result[..., block.parameters] = lower[..., block.cells[0], block.cells[1]]
        return result

    def singular(self, x: np.ndarray) -> np.ndarray:
        """`[..., blocks]`: whether each block's covariance is on its boundary."""
        diagonals = (x[..., block.parameters][..., np.equal(*block.cells)] for block in self.blocks)
        return np.stack([np.abs(diagonal).min(-1) < NEGLIGIBLE for diagonal in diagonals], axis=-1)

    def rough_inverse_hessian(self, x: np.ndarray) -> np.ndarray:
        """The inverse of the expected curvature, were the design balanced and the factor alone."""
        curvatures = []
        for block in self.blocks:
            row, column = block.cells
            variance = np.maximum(np.diag(block.triangle(x)) ** 2, 1)
            total = 1 + variance / np.sqrt(self.counts[block.factor])
            curvatures.append((2 + 2 * (row == column)) * variance[column] / (total[row] * total[column]))
        return np.diag(1 / np.concatenate(curvatures))

    def _root(self, block: Block, x: np.ndarray) -> np.ndarray:
        scaling = self.whitening[block.factor][block.span, block.span] @ block.rotation
        return np.moveaxis(np.tensordot(scaling, block.triangle(x), (1, -2)), 0, -2)

    def names(self, groupings: Sequence[Grouping]) -> list[str]:
        """The names of the components: for each block its standard deviations, then its correlations."""
        names = []
        for block in self.blocks:
            group, effects = groupings[block.factor].name, groupings[block.factor].names[block.span]
            names += [f"sd({effect}|{group})" for effect in effects]
            names += [f"cor({a},{b}|{group})" for a, b in itertools.combinations(effects, 2)]
        return names

    @property
    def is_sd(self) -> np.ndarray:
        """Which components are standard deviations."""
        return np.concatenate([np.arange(len(block.cells[0])) < len(block.columns) for block in self.blocks])

    def components(self, x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Standard deviations and correlations, `[..., d]`. A correlation with a constant is NaN."""
        parts = []
        for block in self.blocks:
            root = self._root(block, x)
            sd = np.sqrt(np.einsum("...ij,...ij->...i", root, root))
            first, second = np.triu_indices(len(block.columns), 1)
            with np.errstate(invalid="ignore"):
                cor = np.einsum("...ij,...ij->...i", root[..., first, :], root[..., second, :]) / (
                    sd[..., first] * sd[..., second]
                )
            parts += [sd * sigma[..., None], np.clip(cor, -1, 1)]
        return np.concatenate(parts, axis=-1)

    def jacobian(self, x: np.ndarray, sigma: float) -> np.ndarray:
        """The derivatives of the components; NaN for one on its boundary, where it has no standard error."""
        rows = []
        for block in self.blocks:
            root = self._root(block, x)
            half = self._root(block, np.eye(self.size)) @ root.T
            change, sd = half + np.swapaxes(half, 1, 2), np.linalg.norm(root, axis=1)
            sd = np.where(sd > 0, sd, np.nan)
            log_sd = np.einsum("dii->di", change) / (2 * sd**2)
            first, second = np.triu_indices(len(sd), 1)
            cor = (root @ root.T / np.outer(sd, sd))[first, second]
            slopes = change[:, first, second] / (sd[first] * sd[second]) - cor * (log_sd[:, first] + log_sd[:, second])
            rows += [sigma * sd * log_sd, np.where(np.abs(cor) < 1 - 1e-10, slopes, np.nan)]
        return np.concatenate(rows, axis=1).T


def parametrise(groupings: Sequence[Grouping], weights: np.ndarray) -> Parameters:
    """Whiten each block so that, near zero, a variance of one is about one standard error."""
    blocks: list[Block] = []
    whitening = []
    for factor, grouping in enumerate(groupings):
        matrix = np.zeros((grouping.z.shape[1],) * 2)
        for columns in grouping.blocks:
            block = Block(factor, columns, blocks[-1].parameters.stop if blocks else 0, np.eye(len(columns)))
            z = grouping.z[:, block.span] * np.sqrt(weights)[:, None]
            r = np.linalg.qr(z, mode="r")
            if len(r) < len(columns) or np.any(np.abs(np.diag(r)) <= 1e-12 * np.linalg.norm(r, axis=0)):
                raise LmxError(
                    f"The random effects of '{grouping.name}' ({listing(grouping.names[block.span])}) are zero or "
                    "linearly dependent. Remove one from the term."
                )
            matrix[block.span, block.span] = np.linalg.inv(r) * grouping.count**0.25
            blocks.append(block)
        whitening.append(matrix)
    return Parameters(tuple(blocks), tuple(whitening), tuple(grouping.count for grouping in groupings))
