"""An env in which the agent only picks servers."""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any, SupportsFloat, cast

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from dpe_gym import DPEEnv, DPEMobilityEnv, DPEMobilityVectorEnv, DPEVectorEnv
from dpe_gym.envs.common.action_encoding import Floats32, write_actions
from dpe_gym.envs.common.allocation_engine import AllocationEngine
from dpe_gym.envs.parallel import DPEParallelEnv
from dpe_gym.model.allocation import RATIOS
from dpe_gym.model.formulas import LOCAL_TERM, SERVER_TERM, Tables
from dpe_gym.support import checks
from dpe_gym.support.checks import Floats, Ints
from dpe_gym.support.jit import compiled_nogil
from dpe_gym.support.threads import shares_of, together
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
        actions, added = _complete_actions(engine, action, engine.data_bits.shape[1:])
        observation, reward, terminated, truncated, info = self.env.step(actions[0])
        by_user = {key: rows[0] for key, rows in zip(_USER_KEYS, _by_user(engine, added), strict=True)}
        return observation, reward, terminated, truncated, info | by_user


class _BatchedExactResources(VectorWrapper):
    def __init__(self, env: VectorEnv) -> None:
        self._engine = _engine_of(env)
        super().__init__(env)
        self.single_action_space = _server_space(self._engine)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        observations, info = self.env.reset(seed=seed, options=options)
        return observations, _add_user_arrays(
            info, np.zeros((len(_USER_KEYS), *self._engine.data_bits.shape))
        )

    def step(self, actions: Ints) -> tuple[Any, Any, Any, Any, Any]:
        engine, playing = self._engine, cast(DPEVectorEnv, self.unwrapped).playing
        if not playing.all():
            # The action of an env that is only being reset is ignored, so it may be anything.
            actions = np.where(
                playing[:, None], checks.shaped("action", np.asarray(actions), engine.data_bits.shape), 0
            )
        whole, added = _complete_actions(engine, actions, engine.data_bits.shape)
        observations, rewards, terminated, truncated, info = self.env.step(whole)
        info = _add_user_arrays(info, np.array(_by_user(engine, added)))
        return observations, rewards, terminated, truncated, info


class _EntryPoint:
    """Gymnasium's entry point for an env class under `ExactResources`."""

    def __init__(self, env_class: Any) -> None:
        self._env_class, self.metadata = env_class, env_class.metadata

    def __call__(self, **arguments: Any) -> Any:
        return ExactResources(self._env_class(**arguments))


association, association_batch = _EntryPoint(DPEEnv), _EntryPoint(DPEVectorEnv)
mobility_association, mobility_association_batch = (
    _EntryPoint(DPEMobilityEnv),
    _EntryPoint(DPEMobilityVectorEnv),
)


def register_association_envs() -> None:
    """Register the envs with their entry points as text, so that their specs can be stored as JSON."""
    for env_id, maker in (
        ("DPEAssociation-v0", "association"),
        ("DPEMobilityAssociation-v0", "mobility_association"),
    ):
        gym.register(env_id, f"{__name__}:{maker}", vector_entry_point=f"{__name__}:{maker}_batch")


def _engine_of(env: Any) -> AllocationEngine:
    core = getattr(env, "unwrapped", None)
    if not isinstance(core, DPEEnv | DPEVectorEnv) or env.action_space != core.action_space:
        raise ValueError(
            f"env is {env}; ExactResources needs DPE-v0 or DPEMobility-v0 with its own action space, "
            "single, natively batched or from parallel_env"
        )
    core.engine.keep_user_terms()
    return core.engine


def _server_space(engine: AllocationEngine) -> gym.spaces.MultiDiscrete:
    return gym.spaces.MultiDiscrete(np.full(engine.scenario.n_users, engine.scenario.n_servers))


def _complete_actions(
    engine: AllocationEngine, action: Any, shape: tuple[int, ...]
) -> tuple[Floats32, Floats]:
    """The env's actions (B, ...) for the servers in `action`, and the server DPE that each user adds."""
    server, n_servers = checks.shaped("action", np.asarray(action), shape), engine.scenario.n_servers
    if server.dtype.kind not in "iu":
        server = checks.indices("action", server.ravel(), n_servers)
    count, n_users = engine.data_bits.shape
    server = server.astype(np.int64, order="C").reshape(count, n_users)
    actions = np.empty((count, n_users * (n_servers + len(RATIOS))), np.float32)
    added = np.empty(server.shape)
    state = engine.gain, engine.data_bits, engine.migration_delay_s
    if not _writer(count, engine.threads)(*engine.tables, *state, server, actions, added):
        checks.indices("action", np.ravel(action), n_servers)
    return actions, added


@functools.cache
def _writer(count: int, threads: int) -> Callable[..., bool]:
    return together([partial(_write_rows, *rows) for rows in shares_of(count, threads)])


@compiled_nogil
def _write_rows(
    first: int,
    end: int,
    users: Floats,  # the four Tables, apart because numba finds the types of plain arguments faster
    servers: Floats,
    preference: Floats,
    max_offload: Floats,
    gain: Floats,
    data_bits: Floats,
    delay: Floats,
    server: Ints,
    actions: Floats32,
    added: Floats,
) -> bool:
    """Fill the rows `first` to `end` of `actions` and `added`. False if one names no server."""
    rows, n_servers = slice(first, end), gain.shape[2]
    for chosen in server[rows].flat:
        if not 0 <= chosen < n_servers:
            return False
    tables = Tables(users, servers, preference, max_offload)
    ratios = share_batch(tables, first, gain[rows], data_bits[rows], delay[rows], server[rows], added[rows])
    written = write_actions(server[rows], ratios, max_offload[rows], n_servers)
    for row in range(end - first):
        for entry in range(actions.shape[1]):
            actions[first + row, entry] = written[row, entry]
    return True


def _by_user(engine: AllocationEngine, added: Floats) -> tuple[Floats, Floats, Floats]:
    """An array (B, N) for each of _USER_KEYS, after a step."""
    local_terms, server_terms = engine.user_terms[LOCAL_TERM], engine.user_terms[SERVER_TERM]
    return local_terms, server_terms, local_terms + added


def _add_user_arrays(info: Any, by_user: Floats) -> Any:
    """Add the arrays for the envs that have a DPE, in Gymnasium's form or that of `DictInfoToList`."""
    if isinstance(info, list):
        for row, own in enumerate(info):
            for part in (own, own.get("final_info", {})):
                if "server_dpe" in part:
                    part.update(zip(_USER_KEYS, by_user[:, row].copy(), strict=True))
        return info
    if "final_info" in info:
        _add_user_arrays(info["final_info"], by_user)
    valid = info["_server_dpe"]
    for key, values in zip(_USER_KEYS, by_user * valid[:, None], strict=True):
        info[key], info[f"_{key}"] = values, valid.copy()
    return info
