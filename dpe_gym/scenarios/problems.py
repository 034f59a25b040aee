"""The kinds of problem that a scenario can pose."""

import enum


class ProblemKind(enum.StrEnum):
    """What differs between the problems is looked up by this key: envs, methods, agents and benchmarks."""

    env_id: str
    preset: str  # the env's default scenario
    trait: str  # for messages, as in "this scenario is static"
    sampler: str  # the method of Scenario that draws one of its tests

    STATIC = "static", "DPE-v0", "paper", "is static", "sample"
    MOBILITY = "mobility", "DPEMobility-v0", "commute", "has mobility", "sample_episode"
    TASKS = "tasks", "DPETasks-v0", "sensors", "has tasks", "sample_workload"

    def __new__(
        cls, name: str, env_id: str = "", preset: str = "", trait: str = "", sampler: str = ""
    ) -> "ProblemKind":
        kind = str.__new__(cls, name)
        kind._value_, kind.env_id, kind.preset, kind.trait, kind.sampler = (
            name,
            env_id,
            preset,
            trait,
            sampler,
        )
        return kind


STATIC, MOBILITY, TASKS = ProblemKind.STATIC, ProblemKind.MOBILITY, ProblemKind.TASKS
