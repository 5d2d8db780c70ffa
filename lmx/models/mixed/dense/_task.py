"""The dense criterion as a task for the driver, with its cost."""

from ....driver._task import Task
from ....kernels.mixed._dense import MixedDesign, mixed_criterion
from ....kernels.mixed._tail import SparseTail
from ...random._space import MixedSpace


def lane_work(design: MixedDesign) -> float:
    """About the doubles that one evaluation touches, for one replicate."""
    k, ancestors, groups = design.ancestors.shape
    columns, tail = len(design.within), design.tail
    if isinstance(tail, SparseTail):
        shared = tail.pair_values.size + ancestors * tail.values.size
    else:
        own_products = 0 if tail.shares_products() else 2 * tail.values.size
        shared = own_products + ancestors * columns * groups
    optimiser = 24 * design.patterns[0].shape[-1]
    return 4.0 * k * k * groups + ancestors**2 * groups + shared + 4.0 * columns**2 + optimiser


def mixed_task(design: MixedDesign, space: MixedSpace) -> Task:
    """The criterion on a design."""
    columns = len(design.within)
    # Loops over the groups gain most from an optimising compiler, so they count eightfold.
    alone = lane_work(design) + 8 * design.root.size * (columns + 4) + columns**3
    rows, slots = float(design.scoring.df), design.patterns[0].shape[-1]
    return Task(mixed_criterion, design, space, rows, lane_work(design), alone, slots)
