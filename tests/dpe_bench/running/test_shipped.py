"""The plans that ship for the presets' tests."""

import pytest

from dpe_bench import benchmark, suite
from dpe_bench.maintenance import shipping
from dpe_bench.running import plans, shipped

SHIPPED = [(preset, method) for preset, methods in shipping.METHODS.items() for method in methods]


def run(methods, preset, instances, **options):
    return benchmark(methods, preset, instances=instances, daur=False, progress=False, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("preset", "method"), SHIPPED)
def test_every_test_has_its_plan(preset, method):
    tests = suite(preset)
    assert shipped.count(preset, method) == len(tests)
    assert shipped.find(preset, method, len(tests) - 1, tests[-1]) is not None


@pytest.mark.parametrize(
    ("preset", "methods", "instances"),
    [
        ("paper", "daur,daur_tuned,aauco,gucro,market", 3),
        ("hotspot", "daur,daur_tuned,market", 2),
        ("mixed", "daur", 1),
        ("commute", "hindsight,lookahead,optimal", 1),
        ("sensors", "hindsight,lookahead", 1),
    ],
)
def test_solving_afresh_gives_what_ships_and_only_that_is_marked(preset, methods, instances):
    stored, fresh = (run(methods, preset, instances, fresh=fresh) for fresh in (False, True))
    for name in methods.split(","):
        ours, theirs = stored.summary["methods"][name], fresh.summary["methods"][name]
        assert (ours["shipped"], theirs["shipped"]) == (instances, 0)
        # Rounding differs between processors, and can tip a choice of server.
        assert ours["server_dpe"] == pytest.approx(theirs["server_dpe"], rel=0.01)
    assert "ship with dpe-gym" in stored.markdown() and "ship with" not in fresh.markdown()


def test_a_plan_for_another_test_is_not_used():
    with pytest.warns(UserWarning, match="computed afresh"):
        assert shipped.find("paper", "daur", 0, suite("paper")[1]) is None


def test_the_command_carries_on_from_what_a_file_holds(tmp_path, monkeypatch):
    whole = plans.read_entries(shipped.path_of("paper", "aauco"))
    monkeypatch.setattr(shipped, "DATA", tmp_path)
    plans.write_entries(shipped.path_of("paper", "aauco"), whole[:-2])
    shipping.main(["paper:aauco"])
    again = plans.read_entries(tmp_path / "paper" / "aauco.npz")
    assert [entry["dpe"] for entry in again] == pytest.approx([entry["dpe"] for entry in whole], rel=1e-4)
