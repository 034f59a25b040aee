"""The kinds of problem that a scenario can pose."""

import enum


class ProblemKind(enum.StrEnum):
    """What differs between the problems is looked up by this key: envs, methods, agents and benchmarks."""

    env_id: str
    preset: str  # the env's default scenario
    trait: str  # as in "this scenario is static"

    STATIC = "static", "DPE-v0", "paper", "is static"
    MOBILITY = "mobility", "DPEMobility-v0", "commute", "has mobility"
    TASKS = "tasks", "DPETasks-v0", "sensors", "has tasks"

    def __new__(cls, name: str, env_id: str = "", preset: str = "", trait: str = "") -> "ProblemKind":
        kind = str.__new__(cls, name)
        kind._value_, kind.env_id, kind.preset, kind.trait = name, env_id, preset, trait
        return kind


STATIC, MOBILITY, TASKS = ProblemKind.STATIC, ProblemKind.MOBILITY, ProblemKind.TASKS
