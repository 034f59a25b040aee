"""The notes under a benchmark's table: all that a reader needs in order to quote it fairly."""

from collections.abc import Iterator
from typing import Any

from dpe_bench.problems.problem import ScoreDefinition, minimises_cost
from dpe_bench.running import old_runs
from dpe_bench.running.old_runs import problem_in
from dpe_gym import load_scenario
from dpe_gym.scenarios.presets import PRESETS
from solvers.solution import Status

SHIPPED_MARK = "*"

Summary = dict[str, Any]

# What a method had, beyond the env's observation and reward.
_AIDS = {
    "decentralised": "decides for each user from that user's observation alone",
    "exact resources": "picks only the servers, whose resources are then shared optimally",
    "per-user rewards": "learned from a reward for each user",
    "bid prices": "corrects the prices of bid_price, and learned from rollouts of the queues' model",
    "action masks": "chooses among the actions that the masks allow",
    "live queues in training": "learned from a value function that saw the true queues",
    "model gradient": "was trained on the model's gradient",
}
_DETAILS = {
    "trained_on_another_scenario": "was trained on other settings, those of",
    "never_learned": "may do poorly here, as it never trained with",
    "normalisation": "is normalised by",
}


def ranking_in(summary: Summary) -> ScoreDefinition:
    return problem_in(summary).ranking(summary["scenario"])


def baselines_in(summary: Summary) -> list[str]:
    """The methods that the tables and figures compare the others with."""
    if best := summary["reference"].get("best_baseline"):
        return [best]
    return [name for name in problem_in(summary).baselines if name in summary["methods"]]


def notes(summary: Summary) -> Iterator[str]:
    settings, reference, problem = summary["settings"], summary["reference"], problem_in(summary)
    count, test, name = settings["instances"], problem.test_name, scenario_name(summary["scenario"])
    if "tests" not in settings:
        yield f"{name}, {count} test {test}s."
    else:
        source = problem.kind.preset if name == "tests" else name
        scales = (
            "scales taken from the tests" if summary.get("scales_from_tests") else f"the scales of {source}"
        )
        yield f"{count} {test}s that were given, and no preset's tests. Rules and observations use {scales}."
    ranking = ranking_in(summary)
    yield (
        f"{ranking.column.heading.capitalize()} = {ranking.formula}. "
        "Brackets: paired 95% bootstrap intervals. Time: the median per decision."
    )
    if best := reference.get("best_baseline"):
        yield f"Minus {best}: the paired difference in {ranking.column.heading} to the best rule that ran."
    yield (
        f"Certified gap of {problem.reference}: {reference['certified_gap']:.3%} of its "
        f"{ranking.scale_name} (worst {test} {reference['worst_certified_gap']:.3%})."
    )
    yield from problem.notes(summary["methods"], summary["scenario"])
    if "daur" not in settings["references"] and "status_interval_s" not in summary["scenario"]:
        yield "DAUR was not run: it was switched off, or the scenario is too large for it."
    yield from notes_on_methods(summary)


def notes_on_methods(summary: Summary) -> Iterator[str]:
    if summary.get("saturated"):
        yield on_saturation(summary["saturated"])
    yield from on_saturation_by_actions(summary)
    if summary["methods"].keys() & {"daur", "daur_tuned"}:
        yield (
            "daur starts from the paper's initial point, from which few users change their server; "
            "daur_tuned is the same algorithm from the best of up to three initial points."
        )
    yield from _on_methods(summary)
    shipped_counts = {label: method["shipped"] for label, method in summary["methods"].items()}
    if shipped := [
        label for label, count in (summary["reference"]["shipped"] | shipped_counts).items() if count
    ]:
        yield (
            f"{SHIPPED_MARK} The decisions of {', '.join(shipped)} ship with dpe-gym and were scored here; "
            "their processor times are from the machine that made them. --fresh computes them again."
        )
    yield from old_runs.notes(summary)
    yield from _on_statuses(summary)


def on_saturation(shares: dict[str, float]) -> str:
    quantities = ", ".join(
        f"{quantity} ({100 * share:.3g}% of entries)" for quantity, share in shares.items()
    )
    return (
        f"Observations saturate at their bounds in {quantities}. "
        "Methods that read them cannot tell those values apart, and may score too low."
    )


def on_saturation_by_actions(summary: Summary) -> Iterator[str]:
    for label, method in summary["methods"].items():
        if quantities := " and ".join(method.get("saturated", ())):
            yield f"Observations saturate for {label}: under its actions, the {quantities} reached the bound."


def scenario_name(fields: dict[str, Any]) -> str:
    """The scenario's name, with any fields in which it differs from the preset of that name."""
    name = fields["name"]
    preset = load_scenario(name).to_dict() if name in PRESETS else fields
    changed = [key for key in fields | preset if fields.get(key) != preset.get(key)]
    return f"{name} with other {', '.join(changed)}" if changed else name


def _on_methods(summary: Summary) -> Iterator[str]:
    reward_only = []
    for label, method in summary["methods"].items():
        runs = method["runs"].values()
        given = {aid for run in runs for aid in run.get("given", ())}
        if method["picks_servers"]:
            given.add("exact resources")
        if any("per user" in run.get("marks", ()) for run in runs):
            given.add("decentralised")
        facts = [wording for aid, wording in _AIDS.items() if aid in given]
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


def _on_statuses(summary: Summary) -> Iterator[str]:
    scored = {label: one["statuses"] for label, one in summary["methods"].items() if not one["error"]}
    test = problem_in(summary).test_name
    for label, counts in (summary["reference"]["statuses"] | scored).items():
        unusual = {status: count for status, count in counts.items() if not Status(status).good}
        if not unusual:
            continue
        note = (
            f"{label}: {sum(unusual.values())} of {sum(counts.values())} {test}s "
            f'had a decision that failed or stopped early, most often as "{next(iter(unusual))}".'
        )
        if any(Status(status).undecided for status in unusual):
            outcome = "all its tasks dropped" if minimises_cost(summary["scenario"]) else "DPE 0"
            note += f" A failed {test} counts as {outcome}."
        yield note
