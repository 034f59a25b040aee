import json

import numpy as np
import pytest

import solvers
from dpe_bench import benchmark, cli, suite
from dpe_gym import load_scenario, rollout
from solvers.table import TABLE

FIELDS = {"n_users": 6, "episode_length": 12, "state_bits": 4e8, "max_speed_mps": 30}
SCENARIO = load_scenario("commute", **FIELDS)


def earned(episodes, **options):
    policy = solvers.policy("a3", SCENARIO, **options)
    return np.mean([[slot.dpe for slot in rollout(policy, episode)] for episode in episodes])


def test_the_best_value_on_validation_episodes_reaches_the_benchmark(tmp_path):
    file = tmp_path / "tuned.json"
    flags = [word for name, value in FIELDS.items() for word in ("--field", f"{name}={value}")]
    command = ["tune", "--methods", "a3", "--episodes", "2", "--out", str(file), *flags]
    assert not cli.app(command, standalone_mode=False)
    validation = [SCENARIO.sample_episode(2**40 + number) for number in range(2)]
    grid = TABLE["a3"][SCENARIO.problem].grids["margin_db"]
    best = max(grid, key=lambda margin: earned(validation, margin_db=margin))
    assert json.loads(file.read_text())["methods"]["a3"]["options"] == {"margin_db": best}

    options = {"instances": 2, "daur": False, "progress": False, "out": tmp_path / "out"}
    results = benchmark("a3", SCENARIO, tuned=file, **options)
    assert results.summary["methods"]["a3"]["dpe"] == pytest.approx(
        earned(suite(SCENARIO, 2), margin_db=best)
    )
    assert "| a3 (tuned) |" in results.markdown() and f"margin_db={best}" in results.markdown()
    for methods, scenario, tuned, message in [
        ("a3", SCENARIO, None, "different settings"),
        ("a3", "commute", file, "tuned on other settings"),
        ("stay", SCENARIO, file, "none of them is among the methods"),
        ("a3", SCENARIO, tmp_path / "out/settings.json", "not a file that dpe tune wrote"),
    ]:
        with pytest.raises(ValueError, match=message):
            benchmark(methods, scenario, tuned=tuned, **options)
    with pytest.raises(ValueError, match="already exists"):
        cli.app(command, standalone_mode=False)
