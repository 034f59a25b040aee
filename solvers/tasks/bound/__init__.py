"""The certified bound on a workload (Lagrangian relaxation), and the offline plan (simulated annealing)."""
