"""Small linear algebra on the host: spans, complements and echelon forms."""

import numpy as np

_TOLERANCE = 1e-9


def orthonormal(columns: np.ndarray, beyond: np.ndarray | None = None) -> np.ndarray:
    """An orthonormal basis of what `columns` add to the orthonormal columns `beyond`."""
    lengths = np.linalg.norm(columns, axis=0)
    rest = columns[:, lengths > 0] / lengths[lengths > 0]
    for _ in range(2 * (beyond is not None)):
        rest = rest - beyond @ (beyond.T @ rest)  # type: ignore[union-attr]
    directions, singular_values, _ = np.linalg.svd(rest, full_matrices=False)
    return directions[:, singular_values > _TOLERANCE]


def independent_rows(rows: np.ndarray) -> list[int]:
    """The rows that do not depend on earlier ones."""
    basis, kept = np.zeros((rows.shape[1], 0)), []
    for position, row in enumerate(rows):
        if (added := orthonormal(row[:, None], basis)).size:
            basis = np.hstack([basis, added])
            kept.append(position)
    return kept


def echelon(rows: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The reduced row echelon form of independent rows. `scales` say what is small in each column."""
    plain = np.linalg.qr((rows / scales).T).Q.T
    plain[:, np.linalg.norm(plain, axis=0) < _TOLERANCE] = 0
    pivots = independent_rows(plain.T)
    reduced = np.linalg.solve(plain[:, pivots], plain)
    reduced[np.abs(reduced) < _TOLERANCE] = 0
    return reduced * scales / scales[pivots, None]
