"""Programs that read and write files, as external solvers."""
