"""Running analyses: sweeps, tasks for cores and devices, checkpoints and external solvers."""
