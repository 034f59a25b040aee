"""The benchmark, the paper's experiments and the `dpe` command."""

from dpe_bench.results import Results
from dpe_bench.runner import benchmark
from dpe_bench.suites import suite

__all__ = ["Results", "benchmark", "suite"]
