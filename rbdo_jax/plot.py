"""Plots, which need matplotlib. Each takes an ``ax`` to draw on, by default a new figure, and returns it."""

from rbdo_jax.report.charts import beta_map, convergence, evidence, history, importance, pareto
from rbdo_jax.report.surfaces import limit_state, surrogate

__all__ = ["beta_map", "convergence", "evidence", "history", "importance", "pareto"]
__all__ += ["limit_state", "surrogate"]
