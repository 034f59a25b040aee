"""Files and pickles as version 1.2 wrote them. Never change them: every release must open them.

Each file in pickles/ maps names to pickles, so that each object opens or fails alone. The JSON file of the
same name holds what the functions of this module returned for those objects in version 1.2.
"""

import gzip
import json
import operator
import pickle
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import agents
import solvers
from dpe_bench import benchmark, sweep
from dpe_gym import Workload, evaluate_workload, load_scenario, rollout
from tests.helpers import DATA, read_csv

STORED = DATA / "version_1_2"
METHODS = "local,greedy,bid_price,lookahead,hindsight,dqn/,ppo/,gnn_tasks/"
TASK_RULES = ("random", "local", "least_delay", "greedy", "bid_price", "lookahead")
TRAINED_ON = {"dqn": "tasks", "ppo": "tasks", "gnn_tasks": "tasks", "gnn_mobile": "mobility"}
ENV_IDS = {"static": "DPE-v0", "mobility": "DPEMobility-v0", "tasks": "DPETasks-v0"}


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "stored", ignore=shutil.ignore_patterns("pickles")))


def read_json(path):
    return json.loads(Path(path).read_text())


def recorded(name):
    return read_json(STORED / f"{name}.json")


def each_pickle_of(group):
    cases = recorded(f"pickles/{group}")
    return pytest.mark.parametrize(("name", "expected"), cases.items(), ids=list(cases))


def unpickled(group, name):
    with gzip.open(STORED / f"pickles/{group}.pickle.gz") as file:
        return pickle.loads(pickle.load(file)[name])


def checksum(values):
    """A sum that also changes with the order of the values."""
    flat = np.ravel(values).astype(float)
    return float((2 + np.cos(np.arange(flat.size))) @ flat)


def fixed_action(space, step):
    wave = np.sin(np.arange(np.prod(space.shape, dtype=int)) * 0.7 + step).reshape(space.shape)
    if space.dtype.kind == "f":
        return np.round(wave, 1).astype(space.dtype)
    if isinstance(space, gym.spaces.Box):  # a batch of MultiDiscrete
        choices = space.high + 1
    else:
        choices = space.n if isinstance(space, gym.spaces.Discrete) else space.nvec
    return (np.abs(1000 * wave).astype(int) % choices)[()]


def future(env, steps):
    """Each step's observations, rewards and ends under fixed actions, across the ends of episodes."""
    found = []
    for step in range(steps):
        if hasattr(env, "possible_agents"):
            actions = {agent: fixed_action(env.action_space(agent), step) for agent in env.agents}
            outcome = [list(by_agent.values()) for by_agent in env.step(actions)[:-1]]
            needs_reset = not env.agents
        else:
            space = env.action_space
            if hasattr(env, "env_method"):  # Stable-Baselines3 gives the space of one env
                space = gym.vector.utils.batch_space(space, env.num_envs)
            outcome = env.step(fixed_action(space, step))[:-1]
            needs_reset = isinstance(env, gym.Env) and any(outcome[2:])
        found += map(checksum, outcome)
        if needs_reset:
            env.reset()
    return found


def trajectory(preset, mode):
    if mode == "single":
        env = gym.make("DPETasks-v0", scenario=preset, episode_length=1)
    else:
        env = gym.make_vec("DPETasks-v0", 3, scenario=preset, episode_length=1, autoreset_mode=mode)
    return [checksum(env.reset(seed=7)[0]), *future(env, 120)]


def play(policy, problem, earlier_actions=()):
    """The policy's actions and rewards in the rest of an episode that began with `earlier_actions`."""
    env = gym.make(ENV_IDS[problem], scenario=f"{problem}.toml").unwrapped
    env.reset(seed=3)
    for action in earlier_actions:
        env.step(action)
    ends = []
    while not any(ends):
        if problem == "tasks":
            action = policy.dispatch(env.decision)
        else:
            action = env.encode(policy.allocate(env.instance))
        _, reward, *ends, _ = env.step(action)
        yield action, reward


def rewards(policy, problem, earlier_actions=()):
    return [float(reward) for _, reward in play(policy, problem, earlier_actions)]


def draws(scenario, method):
    drawn = getattr(scenario, method)(2)
    return [checksum(drawn.gain), checksum(drawn.data_bits)]


def dpe_by_row(results):
    return [float(row["dpe"]) for row in results.rows]


def strongest_link(observation):
    """A user's own policy. Stored pickles refer to it by this name."""
    return int(observation[0] < observation[5])


def circling(rng, scenario, n_slots):
    """A user's own movement. Stored pickles refer to it by this name."""
    angle = rng.uniform(0, 2 * np.pi, scenario.n_users) + 0.3 * np.arange(n_slots)[:, None]
    return 600 * np.stack([np.cos(angle), np.sin(angle)], axis=-1)


def assert_cells_kept(before, after):
    """A stored table may gain columns."""
    for old, new in zip(before, after, strict=True):
        for column, cell in old.items():
            if new[column] != cell:
                assert float(new[column]) == pytest.approx(float(cell), rel=1e-6), column


def test_a_workload_and_its_plan():
    workload = Workload.from_dict(read_json("solved/workload.json"))
    solution = read_json("solved/solution.json")
    for same in (workload, load_scenario("tasks.toml").sample_workload(0)):
        assert evaluate_workload(same, solution["actions"]).dpe == pytest.approx(solution["dpe"], rel=1e-9)
        np.testing.assert_allclose(same.gain, workload.gain, rtol=1e-9)


def test_hindsight_gives_the_bound_that_it_gave():
    plan = solvers.hindsight(Workload.from_dict(read_json("solved/workload.json")))
    solution = read_json("solved/solution.json")
    assert plan.upper_bound == pytest.approx(solution["upper_bound"], rel=1e-4)
    # The annealing may take another path on another processor.
    assert plan.dpe == pytest.approx(solution["dpe"], rel=1e-2)


@pytest.mark.parametrize("method", [*TASK_RULES, "dqn/", "ppo/", "gnn_tasks/"])
def test_rules_and_stored_agents_act_as_they_did(method):
    make = solvers.policy if method in TASK_RULES else agents.load
    result = rollout(make(method, "tasks.toml"), Workload.from_dict(read_json("solved/workload.json")))
    assert result.actions.tolist() == recorded("actions")[method]


def test_a_stored_gnn_mobile_acts_as_it_did():
    played = play(agents.load("gnn_mobile/", "mobility.toml"), "mobility")
    assert [checksum(action) for action, _ in played] == pytest.approx(
        recorded("actions")["gnn_mobile/"], rel=1e-5
    )


@pytest.mark.parametrize("case", recorded("trajectories"))
def test_seeds_and_actions_give_what_they_gave(case):
    assert trajectory(*case.split()) == pytest.approx(recorded("trajectories")[case], rel=1e-6)


@pytest.mark.parametrize("algo", TRAINED_ON)
def test_a_checkpoint_resumes(algo):
    steps = read_json(f"{algo}/agent.json")["trained_steps"] + 12
    agents.train(scenario=f"{TRAINED_ON[algo]}.toml", out=algo, resume=True, steps=steps, progress=False)
    assert read_json(f"{algo}/agent.json")["trained_steps"] >= steps


def test_a_benchmark_carries_on():
    before = read_csv("bench/results.csv")
    results = benchmark(METHODS, "tasks.toml", instances=2, daur=False, out="bench", progress=False)
    assert results.summary["reused_results"] == len(before)
    assert_cells_kept(before, read_csv("bench/results.csv"))


def test_a_sweep_carries_on():
    before, vary = read_csv("sweep/sweep.csv"), {"task_rate_hz": [0.05, 0.1]}
    found = sweep("local,greedy", "tasks.toml", vary=vary, instances=2, out="sweep", progress=False)
    assert [results.summary["reused_results"] for results in found.results.values()] == [6, 6]
    assert_cells_kept(before, read_csv("sweep/sweep.csv"))


@each_pickle_of("envs")
def test_a_pickled_env_has_the_future_that_it_had(name, expected):
    assert future(unpickled("envs", name), 60 if "tasks" in name else 12) == pytest.approx(expected, rel=1e-5)


@each_pickle_of("scenarios")
def test_a_pickled_scenario_draws_what_it_drew(name, expected):
    scenario = unpickled("scenarios", name)
    for method, values in expected.items():
        assert draws(load_scenario(scenario), method) == pytest.approx(values, rel=1e-8, abs=0)


@each_pickle_of("values")
def test_a_pickled_value_has_the_attributes_that_it_had(name, expected):
    value = unpickled("values", name)
    for attribute, was in expected.items():
        now = operator.attrgetter(attribute)(value)
        if isinstance(was, str):
            assert str(now) == was, attribute
        else:
            assert checksum(now) == pytest.approx(was, rel=1e-9, abs=0), attribute


def test_pickled_values_can_be_played():
    workload, plan = unpickled("values", "workload"), unpickled("values", "hindsight of a workload")
    assert evaluate_workload(workload, plan.actions).dpe == pytest.approx(plan.dpe)
    solution = unpickled("values", "solution of optimal")
    assert solvers.solve(unpickled("values", "instance"), "optimal").dpe == pytest.approx(solution.dpe, 1e-4)
    bound = unpickled("values", "hindsight of an episode").upper_bound
    assert solvers.hindsight(unpickled("values", "episode")).upper_bound == pytest.approx(bound, rel=1e-3)
    decision = unpickled("values", "decision")
    assert solvers.policy("greedy", "tasks.toml").dispatch(decision) == decision.reward.argmax()


@each_pickle_of("policies")
def test_a_pickled_policy_goes_on_as_it_did(name, expected):
    tolerance = 1e-2 if "daur" in name else 1e-5  # a conic solver's last digits depend on the processor
    assert rewards(*unpickled("policies", name)) == pytest.approx(expected, rel=tolerance)


@each_pickle_of("agents")
def test_a_pickled_agent_goes_on_as_it_did(name, expected):
    assert rewards(*unpickled("agents", name)) == pytest.approx(expected, rel=1e-5)


@each_pickle_of("reports")
def test_a_pickled_report_has_its_rows_and_its_table(name, expected):
    report = unpickled("reports", name)
    assert dpe_by_row(report) == expected
    assert all(row["method"] in report.markdown() for row in report.rows)


def test_a_pickled_sweep_draws_its_figure():
    assert len(unpickled("reports", "sweep").figure("delay_s").axes[0].containers) == 2


@each_pickle_of("per_user")
def test_a_pickled_per_user_policy_earns_what_it_did(name, expected):
    methods = {name: unpickled("per_user", name)}
    results = benchmark(methods, "static.toml", instances=1, daur=False, progress=False)
    assert dpe_by_row(results) == pytest.approx(expected, rel=1e-4)
