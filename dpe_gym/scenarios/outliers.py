"""Sites that lie far from all others, as a typing error or a default of 0, 0 puts them."""

import numpy as np
from numpy.typing import NDArray

from dpe_gym.support.checks import Floats

# An outlier is this far from the sites' median, and this many times as far as a typical site.
_OUTLIER_M, _OUTLIER_RATIO = 2_000.0, 10


def outliers(positions: Floats) -> NDArray[np.bool_]:
    """Which of the sites (K, 2) lie so far from the rest that they would drag the centre away from them."""
    distance = np.linalg.norm(positions - np.median(positions, axis=0), axis=1)
    return distance > max(_OUTLIER_M, _OUTLIER_RATIO * np.median(distance))
