"""Axes for a grouping's effects in which a correlated slope's origin makes no difference.

With a slope on a calendar year, the intercept's effect is that of year zero: huge, and correlated
with the slope's at nearly −1. The search is made for effects on orthogonal columns instead.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dualglm.arrays import Floats
from dualglm.model.design.covariance import Covariance


class Axes(NamedTuple):
    mixing: Floats
    """T: the effects are T times those on the columns of ZT."""
    sizes: Floats
    """The root mean squares of those columns."""


def orthogonal_axes(group: Covariance, z: Floats, held: Collection[str]) -> Axes:
    """By Gram and Schmidt within each block, which leaves the last column's effect as it is.

    So one sd of a block may be held, by taking it last. A block with more held is left alone.
    """
    mixing, sizes = np.eye(len(z)), np.array(group.sizes)
    for block in group.blocks:
        order = sorted(block, key=lambda index: group.sd_names[index] in held)
        others = {name for name, pair in group.pairs.items() if pair[0] in block}
        others |= {group.sd_names[index] for index in order[:-1]}
        if len(block) == 1 or others & set(held) or z.shape[1] < len(block):
            continue
        factor = np.linalg.qr(z[order].T, mode="r")
        lengths, pivots = np.linalg.norm(factor, axis=0), np.diagonal(factor)
        if np.all(np.abs(pivots) > 1e-9 * lengths):
            factor = factor * (np.abs(factor) > 1e-12 * lengths)
            mixing[np.ix_(order, order)] = np.linalg.inv(factor / pivots[:, None])
            sizes[order] *= np.abs(pivots) / lengths
    return Axes(mixing, sizes)
