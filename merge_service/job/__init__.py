"""What follows from a job's keys alone: its search space, its baselines and its objectives."""
