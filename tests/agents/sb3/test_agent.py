import pickle

import pytest

import agents
from dpe_gym import load_scenario


@pytest.mark.parametrize(
    ("preset", "own", "other"),
    [
        ("paper", "allocate", "dispatch"),
        ("commute", "allocate", "dispatch"),
        ("sensors", "dispatch", "allocate"),
    ],
)
def test_each_copy_has_the_method_of_its_problem_and_no_other(preset, own, other):
    agent = agents.load("ppo", preset)
    for copy in (agent.observing(load_scenario(preset)), pickle.loads(pickle.dumps(agent))):
        assert getattr(copy, own).args == (copy,) and not hasattr(copy, other)


def test_an_observation_of_another_length_is_refused():
    with pytest.raises(ValueError, match=r"shape \(3,\); this ppo agent needs \(30,\), from 10 users x 2"):
        agents.load("ppo", "paper").predict([0, 0, 0])
