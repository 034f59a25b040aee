"""The score that methods are ranked by."""

import numpy as np

from dpe_gym.support.checks import Floats


def score(dpe: Floats, optimal_dpe: Floats, optimal_server_dpe: Floats) -> Floats:
    """1 - (optimal DPE - DPE) / optimal server DPE, as a ratio of sums over the last axis.

    1 is optimal, and it can be negative. It is NaN where no allocation has any server DPE.
    """
    total = optimal_server_dpe.sum(axis=-1)
    return 1 - (optimal_dpe - dpe).sum(axis=-1) / np.where(total > 0, total, np.nan)
