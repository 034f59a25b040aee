"""The bound, the plan and the rules for workloads of tasks."""
