"""An interpreter that runs traced JAX code in NumPy, for work that is too short to repay compiling."""
