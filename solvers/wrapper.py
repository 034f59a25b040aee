"""A solver's answer in the env's `info`."""

from typing import Any, SupportsFloat, cast

import gymnasium as gym

from dpe_gym import DPEEnv
from dpe_gym.support import checks
from solvers.methods import option_names, solve


class SolverInfo(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Solve each state with `solvers.solve(instance, method, **options)` and put the answer into `info`.

    | key             | value                                                                    |
    |-----------------|--------------------------------------------------------------------------|
    | `solver_action` | the solver's action for the observation returned with this `info`        |
    | `solver_dpe`    | the DPE of that action                                                   |
    | `solver_status` | the solver's status                                                      |
    | `regret`        | after `step`: the solver's DPE on the state just played, minus your DPE  |
    """

    def __init__(self, env: gym.Env, method: str = "optimal", **options: Any) -> None:
        if not isinstance(env.unwrapped, DPEEnv):
            raise ValueError(f"env is {env}; SolverInfo needs a single DPE-v0 env")
        checks.all_of(f"{method} option", options, option_names(method))
        gym.utils.RecordConstructorArgs.__init__(self, method=method, **options)
        gym.Wrapper.__init__(self, env)
        self._method, self._options, self._dpe = method, options, 0.0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | self._answer()

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        regret = self._dpe - (info["local_dpe"] + info["server_dpe"])
        return observation, reward, terminated, truncated, info | {"regret": regret} | self._answer()

    def _answer(self) -> dict[str, Any]:
        env = cast(DPEEnv, self.env.unwrapped)
        solution = solve(env.instance, self._method, **self._options)
        self._dpe = solution.dpe
        action = env.encode(solution.allocation)
        return {"solver_action": action, "solver_dpe": solution.dpe, "solver_status": solution.status}
