"""An env in which the agent only picks servers."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from dpe_gym import DPEEnv, DPEVectorEnv
from dpe_gym.envs.coding import Floats32, write_actions
from dpe_gym.envs.engine import Engine
from dpe_gym.envs.parallel import DPEParallelEnv
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats, Ints
from solvers.optimal.sharing import share_batch

_USER_KEYS = ("local_terms", "server_terms", "contribution")


class ExactResources(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """The agent picks each user's server, and everything else is set optimally.

    It wraps DPE-v0 or DPEMobility-v0. A batched env stays batched, and `parallel_env` stays a PettingZoo env.
    The action is `MultiDiscrete([M] * N)`. `info` gains three arrays (N,), which are 0 after `reset`:

    | key            | value                                                                             |
    |----------------|-----------------------------------------------------------------------------------|
    | `local_terms`  | its local term                                                                    |
    | `server_terms` | its server term                                                                   |
    | `contribution` | the DPE, minus the DPE without this user and with its server's resources reshared |
    """

    def __new__(cls, env: Any = None) -> Any:
        if isinstance(env, DPEParallelEnv):
            return DPEParallelEnv(cls(env.env), env.reward)
        return _BatchedExactResources(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: Any) -> None:
        self._engine = _engine_of(env)
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self.action_space = _server_space(self._engine)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {key: np.zeros(self._engine.scenario.n_users) for key in _USER_KEYS}

    def step(self, action: Ints) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        engine = self._engine
        actions, added = _complete(engine, _as_servers(engine, action, engine.data_bits.shape[1:])[None])
        observation, reward, terminated, truncated, info = self.env.step(actions[0])
        by_user = dict(zip(_USER_KEYS, _by_user(engine, added)[:, 0], strict=True))
        return observation, reward, terminated, truncated, info | by_user


class _BatchedExactResources(VectorWrapper):
    def __init__(self, env: VectorEnv) -> None:
        self._engine = _engine_of(env)
        super().__init__(env)
        self.single_action_space = _server_space(self._engine)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        return observations, _with_users(info, np.zeros((len(_USER_KEYS), *self._engine.data_bits.shape)))

    def step(self, actions: Ints) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        engine = self._engine
        whole, added = _complete(engine, _as_servers(engine, actions, engine.data_bits.shape))
        observations, rewards, terminated, truncated, info = self.env.step(whole)
        by_user = _by_user(engine, added)
        if "final_info" in info:
            info["final_info"] = _with_users(info["final_info"], by_user)
        return observations, rewards, terminated, truncated, _with_users(info, by_user)


def _engine_of(env: Any) -> Engine:
    core = getattr(env, "unwrapped", None)
    if not isinstance(core, DPEEnv | DPEVectorEnv) or env.action_space != core.action_space:
        raise ValueError(
            f"env is {env}; ExactResources needs DPE-v0 or DPEMobility-v0 with its own action space, "
            "single, natively batched or from parallel_env"
        )
    core.engine.keep_user_terms()
    return core.engine


def _server_space(engine: Engine) -> gym.spaces.MultiDiscrete:
    return gym.spaces.MultiDiscrete(np.full(engine.scenario.n_users, engine.scenario.n_servers))


def _as_servers(engine: Engine, action: Any, shape: tuple[int, ...]) -> Ints:
    server, n_servers = checks.shaped("action", np.asarray(action), shape), engine.scenario.n_servers
    if server.dtype.kind not in "iu" or server.min() < 0 or server.max() >= n_servers:
        server = checks.indices("action", server.ravel(), n_servers).reshape(shape)
    return server.astype(np.int64, order="C")


def _complete(engine: Engine, server: Ints) -> tuple[Floats32, Floats]:
    """The env's actions for `server` (B, N), and the server DPE that each user adds."""
    added = np.empty(server.shape)
    ratios = share_batch(
        engine.tables, engine.gain, engine.data_bits, engine.migration_delay_s, server, added
    )
    return write_actions(server, ratios, engine.tables.max_offload, engine.scenario.n_servers), added


def _by_user(engine: Engine, added: Floats) -> Floats:
    """A row for each of _USER_KEYS, (3, B, N), after a step."""
    local, remote = engine.user_terms
    return np.array([local, remote, local + added])


def _with_users(info: dict[str, Any], by_user: Floats) -> dict[str, Any]:
    """Gymnasium's batched form, valid for the same envs as the DPE."""
    valid = info["_server_dpe"]
    for key, values in zip(_USER_KEYS, by_user * valid[:, None], strict=True):
        info[key], info[f"_{key}"] = values, valid.copy()
    return info
