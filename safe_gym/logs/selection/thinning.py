"""Whether counting equal readings once has moved their mean.

It cannot if they were held or copied, which has nothing to do with their noise. But noise that
takes few values repeats by chance, its usual values most, and then the rare ones are what is left.
"""

import numpy as np
import scipy

from ...support.arrays import Array

_MOST_READINGS = 50_000
_STANDARD_ERRORS = 3.0


def moves_mean(places: Array, values: Array, counts: Array, is_kept: Array, allowed: float) -> bool:
    """Whether the mean of the kept readings is over `allowed` from that of all, beyond chance.

    `counts` is how many rows each reading stands for. Readings are compared in near pairs, so that
    the unknown itself cancels.
    """
    rows = np.flatnonzero(counts)
    rows = rows[:: len(rows) // _MOST_READINGS + 1]
    if not is_kept[rows].any():
        return False
    shares = counts[rows] / counts[rows].sum() - is_kept[rows] / is_kept[rows].sum()
    if not shares.any():
        return False
    order = scipy.spatial.KDTree(places[rows], leafsize=2).indices
    one, other = order[: len(order) // 2 * 2].reshape(-1, 2).T
    shifts = (shares[one] - shares[other]) * (values[rows[one]] - values[rows[other]])
    return bool(abs(shifts.sum()) > allowed + _STANDARD_ERRORS * np.linalg.norm(shifts))
