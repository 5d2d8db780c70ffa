"""Henderson's equations at the fitted parameters: the group effects, and the variances of predictions."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ._plan import Plan
from ._reduce import by_row

_BLOCK_DOUBLES = 2**22


class Henderson:
    """The Cholesky factor of [ZΛ X]'W[ZΛ X] + diag(I, 0), in the plan's order, as sparse as it allows."""

    def __init__(self, columns: sparse.csr_array, fixed: int, plan: Plan, shapes: Sequence[tuple[int, int]]) -> None:
        self.fixed = fixed
        penalty = np.arange(columns.shape[1]) < columns.shape[1] - fixed
        matrix = (columns.T @ columns + sparse.diags_array(penalty.astype(float))).tocsr()
        self.steps = []
        for groups, k in (shapes[factor] for factor in plan.chain):
            size = groups * k
            blocks = np.linalg.inv(np.linalg.cholesky(matrix[:size, :size].tobsr((k, k)).data))
            inverse = sparse.bsr_array((blocks, np.arange(groups), np.arange(groups + 1)), shape=(size, size)).tocsr()
            border = inverse @ matrix[:size, size:]
            matrix = (matrix[size:, size:] - border.T @ border).tocsr()
            self.steps.append((inverse, border))
        self.remainder = np.linalg.inv(np.linalg.cholesky(matrix.toarray()))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The matrix's inverse times `right`."""
        parts = []
        for inverse, border in self.steps:
            parts.append(inverse @ right[: inverse.shape[0]])
            right = right[inverse.shape[0] :] - border.T @ parts[-1]
        solution = self.remainder.T @ (self.remainder @ right)
        for (inverse, border), part in zip(reversed(self.steps), reversed(parts), strict=True):
            solution = np.concatenate([inverse.T @ (part - border @ solution), solution])
        return solution

    def quadratic(self, rows: sparse.csr_array, given_fixed: bool = False) -> np.ndarray:
        """c' M⁻¹ c for each row c. `given_fixed` treats the fixed effects as known."""
        remainder = self.remainder[: len(self.remainder) - given_fixed * self.fixed]
        step, result = max(_BLOCK_DOUBLES // max(len(self.remainder), 1), 1), np.zeros(rows.shape[0])
        for start in range(0, len(result), step):
            rest, total = rows[start : start + step], result[start : start + step]
            for inverse, border in self.steps:
                part = rest[:, : inverse.shape[0]] @ inverse.T
                total += part.multiply(part).sum(axis=1)
                rest = rest[:, inverse.shape[0] :] - part @ border
            total += np.sum((rest.toarray() @ remainder.T) ** 2, axis=1)
        return result


def effect_columns(z: np.ndarray, codes: np.ndarray, groups: int) -> sparse.csr_array:
    """One factor's part of Z, a group at a time. Rows whose code is -1 are zero."""
    k = z.shape[1]
    return by_row(z.T * (codes >= 0), np.maximum(codes, 0) * k + np.arange(k)[:, None], groups * k)
