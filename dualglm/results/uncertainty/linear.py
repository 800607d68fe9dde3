"""The inverse of X′WX, by Cholesky where that is accurate and by QR where it is not."""

from collections.abc import Callable

import numpy as np

from dualglm.arrays import Floats
from dualglm.model.data.rows import Block, Rows
from dualglm.model.design.coordinates import cholesky_root, well_conditioned

_LEAST_CURVATURE = 1e-11
"""In an information matrix of unit diagonal, a direction flatter than this is not determined."""


def inverse_root(
    rows: Rows,
    weights: Callable[[Block], Floats],
    basis: Floats | None = None,
    gram: Floats | None = None,
) -> Floats:
    """L, with L L′ the inverse of X′WX within `basis`. `gram`, within it too, saves a pass."""
    if gram is None:
        gram = rows.sum(lambda block: block.x.gram(weights(block)))
        gram = gram if basis is None else basis.T @ gram @ basis
    if well_conditioned(gram):
        root = cholesky_root(gram)
    else:
        factor = rows.triangular_factor(weights)
        _, sizes, directions = np.linalg.svd(factor if basis is None else factor @ basis, False)
        informative = sizes > 1e-15 * sizes.max(initial=0.0)
        root = directions[informative].T / sizes[informative]
    return root if basis is None else basis @ root


def covariance_root(information: Floats, least: float = _LEAST_CURVATURE) -> Floats:
    """L, where L L′ inverts the information in the directions that it determines."""
    sizes = np.sqrt(np.abs(np.diagonal(information)))
    sizes[sizes == 0] = 1.0
    curvatures, directions = np.linalg.eigh(information / np.outer(sizes, sizes))
    kept = curvatures > least
    return directions[:, kept] / np.sqrt(curvatures[kept]) / sizes[:, None]
