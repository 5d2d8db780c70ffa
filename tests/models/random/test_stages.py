"""A schedule of stages, against dense algebra on the same matrix."""

import numpy as np
import pytest
from conftest import close
from scipy import sparse

from lmx.kernels.mixed import _fronts
from lmx.models.random.crossing import _stages
from lmx.models.random.crossing._ordering import elimination_rounds


def banded_and_apart(sizes_apart):
    """A band of 600 unknowns, and small blocks that touch nothing, all shuffled."""
    rng = np.random.default_rng(0)
    band = sparse.diags_array([rng.normal(size=600 - lag) for lag in range(3)], offsets=range(3))
    root = sparse.block_diag([band, *(rng.normal(size=(size, size)) for size in sizes_apart)]).toarray()
    root = rng.permutation(root)
    return root @ root.T + np.eye(len(root))


def schedule_of(matrix):
    size = len(matrix)
    graph = sparse.csr_array((matrix != 0).astype(np.float32))
    return _stages.Schedule(elimination_rounds(graph, np.zeros(size, int), np.arange(size)), size)


@pytest.mark.parametrize("worth_a_stage", [0, 1e9])
@pytest.mark.parametrize("sizes_apart", [[], [1] * 40 + [2, 3, 5] * 8, [2] * 200])
def test_the_stages_solve_as_dense_algebra_does(sizes_apart, worth_a_stage, monkeypatch):
    monkeypatch.setattr(_stages, "_WORTH_A_STAGE", worth_a_stage)
    matrix = banded_and_apart(sizes_apart)
    schedule, right = schedule_of(matrix), np.sin(np.arange(len(matrix)))
    cells = np.pad(matrix, (0, 1))[schedule.row, schedule.column] + schedule.is_idle_pivot
    steps, logdet = _fronts.factorise(schedule.stages, cells[:, None])
    solution = _fronts.solve(steps, np.append(right, 0)[schedule.order, None, None])
    assert len(schedule.stages) > 1
    close(logdet[0], np.linalg.slogdet(matrix).logabsdet)
    close(solution[schedule.places[:-1], 0, 0], np.linalg.solve(matrix, right))


def test_a_few_unknowns_that_touch_nothing_add_few_fronts():
    fronts = [sum(stage.fronts for stage in schedule_of(banded_and_apart([1] * count)).stages) for count in (0, 64)]
    assert fronts[1] - fronts[0] <= 8
