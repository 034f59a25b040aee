import gymnasium as gym
import pytest

import solvers
from dpe_gym import evaluate, load_scenario, rollout

SCENARIO = load_scenario("commute", n_users=4, episode_length=5, state_bits="10 MB")


class Rotating:
    """What it does depends on the slots since its reset."""

    def reset(self):
        self.slot = 0

    def allocate(self, instance):
        self.slot += 1
        return solvers.share_exactly(instance, [self.slot % 4] * 4)


def test_a_rollout_resets_the_policy_and_earns_what_the_env_pays():
    env, policy = gym.make("solvers:DPEMobilityAssociation-v0", scenario=SCENARIO), Rotating()
    env.reset(seed=1)
    rewards = [env.step([slot % 4] * 4)[1] for slot in range(1, 6)]
    for _ in range(2):
        assert [slot.dpe for slot in rollout(policy, SCENARIO.sample_episode(1))] == pytest.approx(
            rewards, 1e-5
        )
    assert isinstance(policy, solvers.Policy)


def test_an_instance_is_one_slot():
    instance = SCENARIO.sample(0)
    (slot,) = rollout(Rotating(), instance)
    assert slot.dpe == evaluate(instance, solvers.share_exactly(instance, [1] * 4)).dpe


def test_what_is_no_policy_or_no_episode_is_named():
    with pytest.raises(ValueError, match="policy is a function; it must have allocate"):
        rollout(lambda observation: 0, SCENARIO.sample_episode(0))
    with pytest.raises(ValueError, match="episode is a Scenario"):
        rollout(Rotating(), SCENARIO)
