import os
import signal
import sys

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# The test workers already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
# A shell starts background jobs with Ctrl-C ignored, which the commands under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    os.environ["DPE_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def registry():
    """Forgets the models that a test registers."""
    from dpe_gym.scenarios.models import MODEL_KINDS  # NumPy must load after the threads are set

    yield
    for role in MODEL_KINDS:
        role.registered.clear()


@pytest.fixture
def dpe(capsys, monkeypatch, tmp_path):
    """Runs the command in `tmp_path`, and checks its exit code."""
    from dpe_bench import cli

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli.warnings, "formatwarning", cli.warnings.formatwarning)

    def dpe(command, code=0):
        monkeypatch.setattr(sys, "argv", ["dpe", *command.split()])
        with pytest.raises(SystemExit) as stopped:
            cli.main()
        output = capsys.readouterr()
        assert (stopped.value.code or 0) == code, output.err
        return output

    return dpe
