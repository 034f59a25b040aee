"""A solver's answer in the env's `info`."""

from typing import Any, SupportsFloat, cast

import gymnasium as gym

from dpe_gym import DPEEnv, evaluate
from solvers.policies import policy


class SolverInfo(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Solve each state with `solvers.policy(method, scenario, **options)` and put the answer into `info`.

    | key             | value                                                                    |
    |-----------------|--------------------------------------------------------------------------|
    | `solver_action` | the solver's action for the observation returned with this `info`        |
    | `solver_dpe`    | the DPE of that action                                                   |
    | `solver_status` | the solver's status                                                      |
    | `regret`        | after `step`: the solver's DPE on the state just played, minus your DPE  |

    After `reset`, `regret` is 0. Around `ExactResources`, `solver_action` is the solver's servers.
    """

    def __init__(self, env: gym.Env, method: str = "optimal", **options: Any) -> None:
        if not isinstance(env.unwrapped, DPEEnv):
            raise ValueError(f"env is {env}; SolverInfo needs a single DPE-v0 or DPEMobility-v0 env")
        self._policy, self._dpe = policy(method, env.unwrapped.scenario, **options), 0.0
        gym.utils.RecordConstructorArgs.__init__(self, method=method, **options)
        gym.Wrapper.__init__(self, env)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._policy.reset()
        return observation, info | {"regret": 0.0} | self._answer()

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        regret = self._dpe - (info["local_dpe"] + info["server_dpe"])
        return observation, reward, terminated, truncated, info | {"regret": regret} | self._answer()

    def _answer(self) -> dict[str, Any]:
        env = cast(DPEEnv, self.env.unwrapped)
        allocation, status, _, _ = self._policy.decide(env.instance)
        self._dpe = evaluate(env.instance, allocation).dpe
        picks_servers = isinstance(self.action_space, gym.spaces.MultiDiscrete)
        action = allocation.server.copy() if picks_servers else env.encode(allocation)
        return {"solver_action": action, "solver_dpe": self._dpe, "solver_status": str(status)}
