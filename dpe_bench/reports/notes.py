"""The notes under a benchmark's table: all that a reader needs in order to quote it fairly."""

from collections.abc import Iterator
from typing import Any

from dpe_bench.problems import PROBLEMS
from dpe_bench.problems.problem import Problem
from dpe_gym import load_scenario
from dpe_gym.scenarios.presets import PRESETS
from dpe_gym.scenarios.problems import MOBILITY, STATIC
from solvers.solution import Status

SHIPPED_MARK = "*"

Summary = dict[str, Any]

_GIVEN = {
    "decentralised": "decides for each user from that user's observation alone",
    "exact resources": "picks only the servers, whose resources are then shared optimally",
    "per-user rewards": "learned from a reward for each user",
    "bid prices": "corrects the prices of bid_price, and learned from rollouts of the queues' model",
    "action masks": "chooses among the actions that the masks allow",
    "model gradient": "trained on the model's gradient",
}
_DETAILS = {
    "trained_on_another_scenario": "was trained on other settings, those of",
    "normalisation": "is normalised by",
}


def problem_in(summary: Summary) -> Problem:
    """Up to version 1.1, a summary did not name its problem."""
    return PROBLEMS[summary.get("problem", MOBILITY if "state_bits" in summary["scenario"] else STATIC)]


def notes(summary: Summary) -> list[str]:
    without_daur = ["DAUR was not run: it was switched off, or the scenario is too large for it."]
    ran_daur = "daur" in summary["settings"]["references"]
    return [*_on_the_score(summary), *([] if ran_daur else without_daur), *notes_on_methods(summary)]


def notes_on_methods(summary: Summary) -> list[str]:
    return [*_on_daur(summary), *_on_methods(summary), *_on_origins(summary), *_on_statuses(summary)]


def _on_the_score(summary: Summary) -> Iterator[str]:
    settings, reference, wording = summary["settings"], summary["reference"], problem_in(summary).wording
    best, test, yardstick = reference["method"], wording.test, problem_in(summary).yardstick
    count, name = settings["instances"], scenario_name(summary["scenario"])
    played = f"{name}, {count} test {test}s"
    if "tests" in settings:
        played = f"{count} {test}s that were given, and are no preset's test set; the methods assume {name}"
    yield (
        f"{played}. "
        f"Score = {yardstick.formula.format(best)}. "
        "Brackets: paired 95% bootstrap intervals. Time: the median per decision."
    )
    yield (
        f"Certified gap of {wording.reference}: "
        f"{reference['certified_gap']:.3%} of its {yardstick.scale_name} "
        f"(worst {test} {reference['worst_certified_gap']:.3%})."
    )
    yield from wording.notes(summary["methods"])


def scenario_name(fields: dict[str, Any]) -> str:
    """A changed scenario keeps its preset's name, but its figures must not pass for the preset's."""
    name = fields["name"]
    preset = load_scenario(name).to_dict() if name in PRESETS else fields
    changed = [key for key in fields | preset if fields.get(key) != preset.get(key)]
    return f"{name} with other {', '.join(changed)}" if changed else name


def _on_daur(summary: Summary) -> Iterator[str]:
    if summary["methods"].keys() & {"daur", "daur_tuned"}:
        yield (
            "daur keeps the paper's start, at which an empty server looks no better than a crowded one, so "
            "that few users move; daur_tuned is the same algorithm from the best of up to three starts."
        )


def _on_methods(summary: Summary) -> Iterator[str]:
    reward_only = []
    for label, method in summary["methods"].items():
        runs = method["runs"].values()
        given = {gift for run in runs for gift in run.get("given", ())}
        if method["picks_servers"]:
            given.add("exact resources")
        if any("per user" in run.get("marks", ()) for run in runs):
            given.add("decentralised")
        facts = [wording for gift, wording in _GIVEN.items() if gift in given]
        if not facts and any("command" in run for run in runs):
            reward_only.append(label)
        for detail, wording in _DETAILS.items():
            if found := sorted({run[detail] for run in runs if run.get(detail)}):
                facts.append(f"{wording} {', '.join(found)}")
        facts += dict.fromkeys(remark for run in runs for remark in run.get("remarks", ()))
        if facts:
            yield f"{label} {'; '.join(facts)}."
    if reward_only:
        yield f"{', '.join(reward_only)} learned the whole action from the env's reward alone."


def _on_origins(summary: Summary) -> Iterator[str]:
    counts = summary["reference"]["shipped"] | {
        label: one["shipped"] for label, one in summary["methods"].items()
    }
    if shipped := [label for label, count in counts.items() if count]:
        yield (
            f"{SHIPPED_MARK} The decisions of {', '.join(shipped)} ship with dpe-gym and were scored here; "
            "their processor times are from the machine that made them. --fresh computes them again."
        )
    for version, count in summary["results_by_version"].items():
        if version != summary["versions"]["dpe-gym"]:
            yield f"{count} results were computed by dpe-gym {version}; --overwrite computes them again."
    if any(method.get("unmeasured") for method in summary["methods"].values()):
        yield "The earlier results have no drops, delay, energy or fairness, so n/a stands for those."
    for label in summary["with_earlier_weights"]:
        yield f"The results of {label} are those of the weights that shipped when this run was made."


def _on_statuses(summary: Summary) -> Iterator[str]:
    scored = {label: one["statuses"] for label, one in summary["methods"].items() if not one["error"]}
    wording = problem_in(summary).wording
    for label, counts in (summary["reference"]["statuses"] | scored).items():
        unusual = {status: count for status, count in counts.items() if not Status(status).good}
        if not unusual:
            continue
        note = (
            f"{label}: {sum(unusual.values())} of {sum(counts.values())} {wording.troubles} "
            f'did not end well, most often as "{next(iter(unusual))}".'
        )
        if any(Status(status).undecided for status in unusual):
            note += f" A failed {wording.failure} counts as DPE 0."
        yield note
