"""The effects of a least squares fit, which sequential ANOVA tables are made of."""

import numpy as np

from dppreg.support.types import Floats


def effects(X: Floats, y: Floats) -> Floats:
    """Q'y, where X = QR."""
    return np.linalg.qr(X)[0].T @ y
