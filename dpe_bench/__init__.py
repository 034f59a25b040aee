"""The benchmark, the paper's experiments and the `dpe` command."""

from dpe_gym.support.shared_names import require_ours

require_ours("solvers")

from dpe_bench.methods.policies import per_user
from dpe_bench.reports.benchmark import benchmark
from dpe_bench.reports.results import Results
from dpe_bench.reports.sweep_results import Sweep
from dpe_bench.reports.sweeping import sweep
from dpe_bench.running.suites import suite
from dpe_gym.support.moved import keep_old_imports

__all__ = ["Results", "Sweep", "benchmark", "per_user", "suite", "sweep"]

keep_old_imports(__name__)
