"""What every rare-event sampler does before and after its own work."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from rbdo_jax.checks import require
from rbdo_jax.evaluation.devices import Machine, read_machine
from rbdo_jax.evaluation.float32_check import agree
from rbdo_jax.evaluation.keys import read_key
from rbdo_jax.evaluation.standard_space import Bound, bind, diagnose
from rbdo_jax.evaluation.system_margin import Margin, open_margin, read_nan_rule
from rbdo_jax.model.model import Model
from rbdo_jax.results.errors import deliver
from rbdo_jax.results.status import Code
from rbdo_jax.sampling.engine.loop import Plan, Sampler, read_plan
from rbdo_jax.sampling.engine.pf_derivatives import log_slopes
from rbdo_jax.sampling.engine.result import SamplingResult, conclude, differentiable
from rbdo_jax.sampling.engine.running_sums import Estimate
from rbdo_kernels.backend import control_flow
from rbdo_kernels.backend.dispatch import is_ordinary_code, latency_jit
from rbdo_kernels.backend.host import is_eager
from rbdo_kernels.tracing.pytree import is_traced

Method = Callable[..., tuple[Estimate, Sampler]]


class Request(NamedTuple):
    """The checked arguments that all samplers share."""

    bound: Bound
    key: Any
    plan: Plan
    nan_rule: Any
    machine: Machine


def read_request(
    model: Model,
    design: Any,
    key: Any,
    n: Any,
    target_cov: Any,
    max_calls: Any,
    nan: Any,
    devices: Any = None,
    dtype: Any = "float64",
    default_calls: float = 1e7,
    least_calls: int = 100,
) -> Request:
    """Check them."""
    bound, plan = bind(model, design), read_plan(n, target_cov, max_calls, default_calls)
    most = require(plan.max_calls, plan.max_calls >= least_calls, f"max_calls must be at least {least_calls}")
    machine = read_machine(devices, dtype, bound.layout.external)
    return Request(bound, read_key(key), plan._replace(max_calls=most), read_nan_rule(nan), machine)


def begin(request: Request, ranked: bool) -> tuple[Margin, Plan, Any]:
    """The margin, the plan with the calls that are left, and the code of any obstacle to the run."""
    xp = control_flow.arrays()
    margin = open_margin.step(request.bound, request.nan_rule, ranked=ranked, machine=request.machine)
    resolves = control_flow.fetch(_resolves(margin)) if request.machine.single else True
    valid = control_flow.fetch(margin.model.valid) & request.plan.valid
    obstacle = xp.where(valid, xp.where(resolves, 0, int(Code.FLOAT32_TOO_COARSE)), int(Code.INVALID_MODEL))
    return margin, request.plan.less(margin.setup_calls, obstacle == Code.CONVERGED), obstacle


@latency_jit
def _resolves(margin: Margin) -> Array:
    return agree(margin.in_float64(), margin, margin.dimension)


def out_of_sight(function: Callable[..., Any], static: tuple[str, ...] = ()) -> Callable[..., Any]:
    """A function written with ``rbdo_kernels.backend.control_flow``, traced once and hidden from autodiff."""
    traced = jax.jit(function, static_argnames=static)

    @functools.wraps(function)
    def run(*args: Any, **choices: Any) -> Any:
        if not is_ordinary_code():
            args = lax.stop_gradient(args)
            if is_traced(args) or not is_eager(args):
                return traced(*args, **choices)
        # Under a plain `grad` the numbers are known. Both sides of a `where` are computed.
        with jax.core.eval_context(), np.errstate(all="ignore"):
            return function(*args, **choices)

    return run


@functools.partial(out_of_sight, static=("method", "ranked"))
def _sample(
    request: Request, options: tuple[Any, ...], *, method: Method, ranked: bool
) -> tuple[SamplingResult, Sampler, Margin]:
    margin, plan, obstacle = begin(request, ranked)
    estimate, sampler = method(margin, request.key, plan, *options)
    estimate = estimate._replace(n_calls=estimate.n_calls + margin.setup_calls)
    return conclude(estimate, obstacle), sampler, margin


def sample(name: str, method: Method, request: Request, *options: Any, ranked: bool = True) -> SamplingResult:
    """Run ``method(margin, key, plan, *options)``."""
    result, sampler, margin = _sample(request, options, method=method, ranked=ranked)
    size: Array = result.n_samples
    return differentiable(result._replace(_analysis=name), request.bound, log_slopes, sampler, margin, size)


def hand_over(result: SamplingResult, model: Model, design: Any, throw: bool) -> Any:
    """Return the result, or raise."""
    return deliver(result, result._analysis, throw, lambda: diagnose(model, design))
