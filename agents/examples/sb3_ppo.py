"""Stable-Baselines3's own PPO and MlpPolicy on the batched env.

Afterwards: dpe bench --methods daur,my_ppo.zip --trust-pickle
"""

import sys

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from agents import DPEVecEnv

if __name__ == "__main__":
    steps = int(sys.argv[1]) if sys.argv[1:] else 1_000_000
    # Actions do not affect later states, so gamma = 0.
    # VecNormalize does not centre rewards, so its default clip at 10 would make them all equal.
    env = VecNormalize(DPEVecEnv(256, "paper"), gamma=0, clip_reward=np.inf)
    model = PPO(
        "MlpPolicy",
        env,
        gamma=0,
        n_steps=16,
        batch_size=512,
        n_epochs=4,
        learning_rate=1e-3,
        policy_kwargs={"log_std_init": -1},
        seed=0,
    )
    model.learn(steps)
    model.save("my_ppo.zip")
    env.save("my_ppo_vecnormalize.pkl")
    env.step(model.predict(np.asarray(env.reset()), deterministic=True)[0])
    print(f"mean DPE {env.get_original_reward().mean():.2f}")
