import copy
import dataclasses

import numpy as np
import pytest
import torch

import agents
import solvers
from agents.gnn_tasks import training_batches
from agents.gnn_tasks.agent import PriceAgent
from agents.gnn_tasks.sampling import random_scenario
from dpe_gym import load_scenario, rollout
from dpe_gym.scenarios.draws import VALIDATION_SEED
from solvers.tasks.rules import simulation
from solvers.tasks.rules.prices import general_prices
from tests.helpers import odd_workload, with_another_end

SMALL = load_scenario("sensors", n_users=15, n_servers=3, episode_length=3)
WORKLOAD = SMALL.sample_workload(0)


@pytest.fixture(scope="module")
def agent():
    return agents.load("gnn_tasks", "sensors")


def test_the_order_of_the_servers_and_the_scale_of_the_rewards_change_nothing(agent):
    order = np.array([2, 0, 1])
    changed = dataclasses.replace(WORKLOAD, gain=WORKLOAD.gain[:, order], utility=WORKLOAD.utility * 1024)
    np.testing.assert_allclose(rollout(agent, changed).reward, 1024 * rollout(agent, WORKLOAD).reward)


def test_no_action_changes_with_the_future(agent):
    first, second = (rollout(agent, one) for one in (WORKLOAD, with_another_end(WORKLOAD, 60)))
    assert (first.actions[:60] == second.actions[:60]).all() and first.dpe != second.dpe


def test_it_plays_odd_workloads(agent):
    for seed in range(40):
        result = rollout(agent, workload := odd_workload(seed))
        assert not result.dropped[result.actions < workload.n_actions - 1].any()


def test_the_shipped_agent_improves_on_the_prices_that_it_corrects(agent):
    rule, scenario = solvers.policy("bid_price", fit=False), load_scenario("sensors")
    workloads = [scenario.sample_workload(VALIDATION_SEED + index) for index in range(3)]
    assert sum(rollout(agent, one).dpe - rollout(rule, one).dpe for one in workloads) > 0


def test_a_copy_made_within_a_workload_goes_on_as_the_original(agent):
    class CopiedAtEachTask:
        def dispatch(self, decision):
            self.agent = copy.deepcopy(getattr(self, "agent", agent))
            return self.agent.dispatch(decision)

    expected = rollout(agent, WORKLOAD).actions
    agent.reset()
    assert (rollout(CopiedAtEachTask(), WORKLOAD).actions == expected).all()


def test_under_cost_the_weights_that_learned_it_are_loaded_and_the_others_warn(agent):
    scenario = load_scenario("sensors", objective="cost", task_rate_hz=0.3, episode_length=4)
    workload, learned = scenario.sample_workload(VALIDATION_SEED), agents.load("gnn_tasks", scenario)
    with pytest.warns(UserWarning, match="never trained with cost"):
        unlearned_cost = rollout(agent, workload).cost.mean()
    assert learned.learned_options == {"dpe", "cost", "cloud", "serial_uploads"}
    assert rollout(learned, workload).cost.mean() < unlearned_cost


def test_a_status_interval_is_refused(agent, tmp_path):
    for call in (
        lambda: agents.load("gnn_tasks", "factory"),
        lambda: agents.train("gnn_tasks", "factory", out=tmp_path, progress=False),
        lambda: rollout(agent, dataclasses.replace(WORKLOAD, status_interval_s=5)),
    ):
        with pytest.raises(ValueError, match="gnn_tasks is centralised"):
            call()


def test_training_shows_the_network_what_play_does():
    shown = []

    def no_correction(graphs):
        shown.append([table.clone() for table in graphs])
        return torch.ones(graphs.actions.shape[:2])

    rollout(PriceAgent(no_correction), WORKLOAD)
    batch, _ = training_batches.training_batch(
        simulation.prepare(WORKLOAD), general_prices(WORKLOAD).coefficients, np.arange(WORKLOAD.n_tasks)
    )
    for taught, seen in zip(batch.graphs, zip(*shown, strict=True), strict=True):
        np.testing.assert_allclose(taught, torch.cat(seen).numpy(), atol=1e-5)
    # The rule's prices were tuned on rewards alone, yet are of the size of what an action displaces.
    assert 0.5 < (batch.candidates * batch.costs).sum() / (batch.candidates * batch.prices).sum() < 2


def test_it_never_trains_on_the_size_of_district():
    rng = np.random.default_rng(0)
    sizes = {random_scenario(rng).n_servers for _ in range(20)}
    assert len(sizes) > 4 and max(sizes) <= load_scenario("district").n_servers / 2
