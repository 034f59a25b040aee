import numpy as np
import pytest

from dpe_gym import load_scenario


@pytest.fixture
def walk_north():
    def walk_north(path, **fields):
        """The users' names, after checking that the last goes due north, 445 m in 120 s."""
        scenario = load_scenario("commute", traces_file=path, **fields)
        episode = scenario.sample_episode()
        walked_m = episode.user_position_m[:, -1] - episode.user_position_m[0, -1]
        np.testing.assert_allclose(walked_m[-1], [0, 445], atol=0.3)
        assert episode.n_slots == 5 and episode.data_bits.all() and np.all(np.diff(walked_m[:, 1]) > 0)
        return scenario.traces.names

    return walk_north
