"""Limit states that JAX cannot trace: Python functions, and the programs that they start."""
