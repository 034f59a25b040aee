"""DAUR's options."""

import dataclasses

from dpe_gym.support import checks
from solvers.daur.relaxation import MATRICES
from solvers.daur.rounding import ROUNDINGS
from solvers.daur.starts import STARTS


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The defaults follow the paper, where it can be followed.

    Attributes:
        rounding: "rank_one", "hungarian", "randomized", "secondary" or "greedy".
        rank_constraint: False drops it, and rounds the plain relaxation.
        penalty: the weight of the rank-one penalty.
        weights: "corrected", or "printed" for the paper's, under which a link not in use looks free.
        matrix: "blocks", or "dense" for the paper's one large matrix.
        start: "round_robin", "random", "balanced" or "proportional".
        seed: for the random start and the randomized rounding.
        max_rounds: for the outer loop, and for the loop inside each step.
        tolerance: a loop ends when a round gains less than this part of the server DPE.
        max_scs_iterations: SCS stops here, and the status becomes "inaccurate".
    """

    rounding: str = "rank_one"
    rank_constraint: bool = True
    penalty: float = 175.0
    weights: str = "corrected"
    matrix: str = "blocks"
    start: str = "round_robin"
    seed: int = 0
    max_rounds: int = 20
    tolerance: float = 1e-4
    max_scs_iterations: int = 20_000

    def __post_init__(self) -> None:
        checks.one_of("rounding", self.rounding, ROUNDINGS)
        checks.flag("rank_constraint", self.rank_constraint)
        checks.one_of("weights", self.weights, ("corrected", "printed"))
        checks.one_of("matrix", self.matrix, MATRICES)
        checks.one_of("start", self.start, STARTS)
        checks.integer("seed", self.seed, low=0)
        for name in ("penalty", "tolerance"):
            checks.number(name, getattr(self, name), checks.NON_NEGATIVE)
        for name in ("max_rounds", "max_scs_iterations"):
            object.__setattr__(self, name, checks.integer(name, getattr(self, name), high=2**31 - 1))
