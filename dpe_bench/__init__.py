"""The benchmark, the paper's experiments and the `dpe` command."""

from typing import TYPE_CHECKING

from dpe_gym.support.shared_names import require_ours

require_ours("solvers")

from dpe_bench.benchmarking import benchmark
from dpe_bench.methods.policies import per_user
from dpe_bench.reports.results import Results
from dpe_bench.reports.sweep_results import Sweep
from dpe_bench.running.suites import suite
from dpe_bench.sweeping import sweep
from dpe_gym.support.moved import old_names

__all__ = ["Results", "Sweep", "benchmark", "per_user", "suite", "sweep"]

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name
    __getattr__ = old_names(__name__)
