"""What every sampler does before and after its own work: check the arguments, and deliver the result."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, ParamSpec, TypedDict, TypeVarTuple

import jax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from rbdo_jax.aliases import Design, KeyLike, KeyWords, NanOption, Real
from rbdo_jax.checks import require
from rbdo_jax.evaluation.devices import Machine, read_machine
from rbdo_jax.evaluation.float32_check import agree
from rbdo_jax.evaluation.keys import read_key
from rbdo_jax.evaluation.standard_space import Bound, diagnose
from rbdo_jax.evaluation.system_margin import Margin, open_margin, read_nan_rule
from rbdo_jax.execution.checkpoint_option import bind_once, resumable
from rbdo_jax.model.model import Model
from rbdo_jax.results.errors import deliver
from rbdo_jax.results.result import R
from rbdo_jax.results.status import Code
from rbdo_jax.runtime.atomic_write import Path
from rbdo_jax.runtime.entry_point import entry_point
from rbdo_jax.sampling.engine.loop import Plan, Sampler, read_plan, run
from rbdo_jax.sampling.engine.pf_derivatives import log_pf_gradient
from rbdo_jax.sampling.engine.result import SamplingResult, conclude, differentiable
from rbdo_jax.sampling.engine.running_sums import Estimate
from rbdo_kernels.backend import control_flow
from rbdo_kernels.backend.dispatch import latency_jit

P = ParamSpec("P")
Own = TypeVarTuple("Own")
# An estimate, and the sampler that can draw its samples again for a derivative.
Outcome = tuple[Estimate, Sampler]
Method = Callable[[Margin, KeyWords, Plan, *Own], Outcome]


class SamplingOptions(TypedDict, total=False):
    """The options that all samplers share. ``monte_carlo`` describes them."""

    key: KeyLike
    n: ArrayLike | None
    target_cov: ArrayLike | None
    max_calls: ArrayLike | None
    nan: NanOption
    devices: Sequence[jax.Device] | None
    dtype: DTypeLike
    checkpoint: Path | None
    throw: bool


_DEFAULTS = dict.fromkeys(SamplingOptions.__annotations__) | {"key": 0, "dtype": "float64", "throw": True}


class Request(NamedTuple):
    """The bound model, and the checked options that all samplers share."""

    bound: Bound
    key: KeyWords
    plan: Plan
    nan_rule: Real
    machine: Machine


def read_request(
    model: Model, design: Design, options: Mapping[str, object], default_calls: float = 1e7, least: int = 100
) -> Request:
    """Bind the model, and check the ``SamplingOptions``. ``max_calls`` may be no less than ``least``."""
    bound, given = bind_once(model, design), {**_DEFAULTS, **options}
    plan = read_plan(given["n"], given["target_cov"], given["max_calls"], default_calls)
    most = require(plan.max_calls, plan.max_calls >= least, f"max_calls must be at least {least}")
    machine = read_machine(given["devices"], given["dtype"], bound.layout.external)
    key, nan_rule = read_key(given["key"]), read_nan_rule(given["nan"])
    return Request(bound, key, plan._replace(max_calls=most), nan_rule, machine)


def sampling_method(function: Callable[P, R]) -> Callable[P, R]:
    """Make an entry point of ``function(model, design, *, ..., **options: Unpack[SamplingOptions])``.

    It gains progress, provenance, checkpoints and ``throw``, and its signature lists every option.
    """
    name, signature = function.__name__, inspect.signature(function)
    *own, rest = signature.parameters.values()
    shared = [
        inspect.Parameter(option, rest.KEYWORD_ONLY, default=_DEFAULTS[option], annotation=kind)
        for option, kind in SamplingOptions.__annotations__.items()
    ]
    # The method's own options follow those that say how much to sample.
    signature = signature.replace(parameters=[*own[:2], *shared[:4], *own[2:], *shared[4:]])

    @functools.wraps(function)
    def method(*args: P.args, **options: P.kwargs) -> R:
        for option in options.keys() - signature.parameters.keys():
            raise TypeError(f"{name}() got an unexpected keyword argument {option!r}")
        given = signature.bind(*args, **options).arguments
        result, throw = function(*args, **options), given.get("throw", True)
        if isinstance(result, SamplingResult):
            result = result._replace(_analysis=name)
        return deliver(result, name, throw, lambda: diagnose(given["model"], given.get("design")))

    vars(method)["__signature__"] = signature
    return entry_point(resumable(method))


def begin(request: Request, ranked: bool) -> tuple[Margin, Plan, Real]:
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


@functools.partial(control_flow.out_of_sight, static=("method", "ranked"))
def _sample(
    request: Request, own: tuple[object, ...], *, method: Callable[..., Outcome], ranked: bool
) -> tuple[SamplingResult, Sampler, Margin]:
    margin, plan, obstacle = begin(request, ranked)
    estimate, sampler = method(margin, request.key, plan, *own)
    estimate = estimate._replace(n_calls=estimate.n_calls + margin.setup_calls)
    return conclude(estimate, obstacle), sampler, margin


def sample(method: Method[*Own], request: Request, *own: *Own, ranked: bool = True) -> SamplingResult:
    """Run ``method(margin, key, plan, *own)``. Unless it is ``ranked``, it uses only the margin's sign."""
    result, sampler, margin = _sample(request, own, method=method, ranked=ranked)
    return differentiable(result, request.bound, log_pf_gradient, sampler, margin, result.n_samples)


def sample_from(sampler: Sampler, request: Request, ranked: bool = True) -> SamplingResult:
    """``sample`` for a sampler that needs no preparation. NaN in it marks an invalid traced option."""
    return sample(_as_given, request, sampler, ranked=ranked)


def _as_given(margin: Margin, key: KeyWords, plan: Plan, sampler: Sampler) -> Outcome:
    xp = control_flow.arrays()
    valid = ~xp.any(xp.stack([xp.isnan(leaf).any() for leaf in jax.tree.leaves(sampler)]))
    estimate, _ = run(sampler, margin, plan.less(0, valid))
    return estimate.after(xp.where(valid, Code.CONVERGED, Code.INVALID_MODEL), 0), sampler
