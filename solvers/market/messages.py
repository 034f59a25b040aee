"""The messages between users and servers. Apart from the servers' hardware, nothing else is exchanged."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dpe_gym.support.checks import Floats, Ints

# Known to all. A price is in DPE, for a server's whole bandwidth or its whole CPU.
OPENING_PRICE = 1.0


class Prices(NamedTuple):
    """The servers' broadcasts, as K copies that each reach one user."""

    user: Ints
    server: Ints
    price: Floats  # (K, 2), of bandwidth and CPU


class Demands(NamedTuple):
    """K messages, each from one user to one server."""

    user: Ints
    server: Ints
    shares: Floats  # (K, 2), of bandwidth and CPU, that the user would buy at the last prices that it heard
    sensitivity: Floats  # (K, 2), -d(shares) / dlog(price), where both prices change alike
    chance: Floats  # (K,), that the user ends up on this server
    first_choice: NDArray[np.bool_]  # (K,), true if it would come here, were the market to close now
