import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from dpe_gym.support.interrupts import call_uninterrupted


@pytest.fixture
def events():
    """What happened, in order. The program's own handler of Ctrl-C adds "handled"."""
    events = []
    before = signal.signal(signal.SIGINT, lambda *_: events.append("handled"))
    yield events
    signal.signal(signal.SIGINT, before)


def interrupted(events):
    signal.raise_signal(signal.SIGINT)
    events.append("finished")
    return 7


def test_ctrl_c_is_raised_after_the_call():
    events = []
    with pytest.raises(KeyboardInterrupt):
        call_uninterrupted(interrupted, events)
    assert events == ["finished"] and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_second_ctrl_c_does_not_stop_a_later_call():
    with pytest.raises(KeyboardInterrupt):
        call_uninterrupted(lambda: [interrupted([]), interrupted([])])
    assert call_uninterrupted(int, "7") == 7


def test_the_programs_own_handler_gets_it_once_also_from_nested_calls(events):
    handler = signal.getsignal(signal.SIGINT)

    def outer():
        call_uninterrupted(interrupted, events)
        return interrupted(events)

    assert call_uninterrupted(outer) == 7
    assert events == ["finished", "handled"] * 2 and signal.getsignal(signal.SIGINT) is handler


def test_an_ignored_ctrl_c_stays_ignored(events):
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    call_uninterrupted(interrupted, events)
    assert events == ["finished"] and signal.getsignal(signal.SIGINT) is signal.SIG_IGN


def test_other_threads_leave_the_handler_alone():
    with ThreadPoolExecutor() as pool:
        seen = pool.submit(call_uninterrupted, signal.getsignal, signal.SIGINT).result()
    assert seen is signal.default_int_handler


def test_ctrl_c_at_each_call_from_compiled_code_into_python():
    """A profiler sends the signal as such a call begins: the first in one solve, the second in the next."""
    code = """
import itertools, signal, sys
import dpe_gym, solvers

instance = dpe_gym.load_scenario("mixed").sample(0)
solvers.solve(instance, gap=0, work_limit=50_000)
for callback in ("_numba_unpickle", "_check_deadline"):
    for target in itertools.count():
        calls = itertools.count()

        def profiler(frame, event, _):
            if event == "call" and frame.f_code.co_name == callback and next(calls) == target:
                signal.raise_signal(signal.SIGINT)

        sys.setprofile(profiler)
        try:
            solvers.solve(instance, gap=0, work_limit=50_000)
        except KeyboardInterrupt:
            continue
        finally:
            sys.setprofile(None)
        assert 0 < next(calls) <= target, (callback, target)
        break
"""
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (0, "")
