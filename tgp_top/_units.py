"""Whether columns of features can be compared as they are."""

import numpy as np

MANY_COLUMNS = 20  # columns, which are then of one kind unless their sizes differ hugely
# How many times larger one column may be than another: as a rule, and in an embedding.
_APART = 4
_APART_IF_CENTRED = 10
_APART_IF_MANY = 100


def _are_counts(values: np.ndarray) -> bool:
    """Whole numbers from 0: many columns of them, or a few that each have zeros."""
    whole = ((values >= 0) & (values == np.round(values))).all()
    return bool(whole and (values.shape[1] >= MANY_COLUMNS or (values == 0).any(0).all()))


def differ_in_units(values: np.ndarray) -> bool:
    """Whether some columns of ``[nodes, features]`` are so large that they would decide a cosine.
    That is meant to be so among counts, shares of a whole and principal components."""
    values = values[:, values.any(0)]
    if min(values.shape) < 2 or _are_counts(values):
        return False
    sums = values.sum(1)
    if (values >= 0).all() and np.allclose(sums, sums[0], rtol=1e-3):
        return False
    sizes = np.sqrt(np.square(values).sum(0) / np.count_nonzero(values, axis=0))
    centred = np.mean((values.min(0) < 0) & (values.max(0) > 0)) > 0.9
    if (
        centred
        and len(sizes) >= 8
        and (sizes[1:] < 1.1 * sizes[:-1]).all()
        and sizes[0] < _APART_IF_MANY**1.5 * sizes[-1]
    ):
        return False
    many = _APART_IF_MANY if len(sizes) >= MANY_COLUMNS and centred else 0
    return bool(sizes.max() > max(many, _APART_IF_CENTRED if centred else _APART) * sizes.min())
