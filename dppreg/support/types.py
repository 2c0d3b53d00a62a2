"""Type aliases and the warning class that every room shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


class DPPWarning(UserWarning):
    """A note that changes how a result should be read."""
