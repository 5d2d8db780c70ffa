"""Sum a `gls` model's rows by pattern of visits, where that leaves less to do at each evaluation."""

import numpy as np

from ...driver._task import Task
from ...kernels.gls._patterned import Patterned
from ...kernels.gls._tabled import TabledDesign, tabled_criterion
from ...runtime._sizes import bucket, padded
from ..core._lane import Lane
from ..correlations._errors import ErrorModel

_LEAST_TABLED = 2e4  # entries of X; a smaller model shares its program with others
_SPEED_OF_A_PRODUCT = 4  # against whitening, for each number that it reads


def tabled_task(errors: ErrorModel, lane: Lane) -> Task | None:
    """The same criterion as the lane's, with the response inside its design; or None if that would not pay."""
    design, correlation = lane.design, lane.design.correlation
    if not isinstance(correlation, Patterned) or design.padding.all() or design.fixed.size < _LEAST_TABLED:
        return None
    visits, fixed = correlation.visits, design.fixed[design.padding == 0]
    columns = len(fixed) + 1
    is_seen, (count, patterns, _) = visits.is_seen[..., 0], visits.is_seen.shape
    first, second = np.triu_indices(count)
    pair, pattern = np.nonzero(is_seen[first] * is_seen[second])
    if len(pair) * columns / 2 > _SPEED_OF_A_PRODUCT * count**2 * len(visits.pattern):
        return None
    visit, group = np.divmod(visits.shuffle.place[: len(errors.log_sd)], len(visits.pattern))
    log_sd = np.zeros((count, patterns, errors.log_sd.shape[1]))
    log_sd[visit, visits.pattern[group]] = errors.log_sd
    if not np.array_equal(log_sd[visit, visits.pattern[group]], errors.log_sd):
        return None

    table = visits.table(np.vstack([fixed, lane.response.T])[..., None])[..., 0]
    left, right = np.triu_indices(columns)
    products = np.zeros((len(left), bucket(len(pair), steps=8)))
    for own in np.unique(pattern):
        groups, entries = table[..., visits.pattern == own], np.flatnonzero(pattern == own)
        one, other = first[pair[entries]], second[pair[entries]]
        blocks = groups[one] @ groups[other].mT
        products[:, entries] = ((blocks[:, left, right] + blocks[:, right, left]) / (1 + (one == other))[:, None]).T
    entry = padded(((first[pair] * count + second[pair]) * patterns + pattern).astype(np.int32), [products.shape[1]])
    tabled = TabledDesign(products, entry, log_sd, correlation, design.scoring)
    work = products.size / _SPEED_OF_A_PRODUCT + 4.0 * count**3 * patterns
    return Task(tabled_criterion, tabled, errors, len(errors.log_sd), work, work)
