"""Single equations of a jaxpr: walking them, running one alone, and telling who wrote its rule."""

import functools
import itertools
import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence

import jax
from jax import Array
from jax.extend import core

from rbdo_kernels.aliases import T
from rbdo_kernels.tracing.versions import Atom, aval_of, bare, evaluate, ruled_function

CUSTOM_CALLS = "custom_jvp_call", "custom_vjp_call"
OWN_PACKAGES = "rbdo_jax", "rbdo_kernels"
ECOSYSTEM = "diffrax", "equinox", "lineax", "optimistix"
_FACTORISATIONS = "lu", "cholesky", "eig", "eigh", "geqrf", "qr", "svd"
# Guesses for ``work_of``: the passes of a while loop, and how much faster matrix operations run.
_TYPICAL_TURNS, _FASTER_IN_BLAS = 100, 8
# These only pass a call on to a function with a custom rule.
_RELAY_FILES = "jax/_src/custom_derivatives.py", "jax/_src/traceback_util.py", "equinox/_ad.py"
_RELAYS = tuple(map(os.path.normpath, _RELAY_FILES))


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """The equations at every depth."""
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from equations(inner)


def walk(
    jaxpr: core.Jaxpr,
    inputs: Sequence[T],
    of_literal: Callable[[core.Literal], T],
    step: Callable[[core.JaxprEqn, list[T]], Sequence[T]],
) -> list[T]:
    """The outputs for the constants and then the arguments, where ``step`` gives each equation's results."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Atom) -> T:
        return of_literal(atom) if isinstance(atom, core.Literal) else known[atom]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, step(eqn, [*map(read, eqn.invars)]), strict=True))
    return [*map(read, jaxpr.outvars)]


def alone(jaxpr: core.Jaxpr, eqn: core.JaxprEqn) -> Callable[..., list[Array]]:
    """One of its equations as a function of that equation's operands."""
    inputs, outputs = ([core.Var(atom.aval) for atom in atoms] for atoms in (eqn.invars, eqn.outvars))
    only = eqn.replace(invars=[*inputs], outvars=outputs)
    single = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=[only], effects=eqn.effects)
    return functools.partial(evaluate, single)


def loop_parts(eqn: core.JaxprEqn) -> tuple[core.Jaxpr, int, int]:
    """The body of a ``scan`` or ``while``, and how many of its inputs are constants, and then state."""
    parameters = eqn.params
    if eqn.primitive.name == "while":
        return bare(parameters["body_jaxpr"]), parameters["body_nconsts"], len(eqn.outvars)
    if "num_consts" in parameters:
        return bare(parameters["jaxpr"]), parameters["num_consts"], parameters["num_carry"]
    fixed, carried, _ = map(len, parameters["ft_in"].unpack())  # from JAX 0.11
    return bare(parameters["jaxpr"]), fixed, carried


def reached(jaxpr: core.Jaxpr, moving: Sequence[bool], sizes: list[int] | None = None) -> list[bool]:
    """Which outputs may change with the ``moving`` inputs. ``sizes`` gets those of all values that may."""
    known = set(itertools.compress(jaxpr.invars, moving))

    def moves(atom: Atom) -> bool:
        return not isinstance(atom, core.Literal) and atom in known

    for eqn in jaxpr.eqns:
        if not any(inputs := [*map(moves, eqn.invars)]):
            continue
        if eqn.primitive.name == "jit":
            known.update(itertools.compress(eqn.outvars, reached(bare(eqn.params["jaxpr"]), inputs, sizes)))
            continue
        known.update(eqn.outvars)
        if sizes is not None:
            within = (own for inner in core.jaxprs_in_params(eqn.params) for own in equations(inner))
            sizes += (getattr(v.aval, "size", 1) for own in (eqn, *within) for v in own.outvars)
    return [*map(moves, jaxpr.outvars)]


def work_of(jaxpr: core.Jaxpr) -> int:
    """Roughly how many operations it takes, in units of one on a vector's element."""
    total = 0
    for eqn in jaxpr.eqns:
        forms = [*map(aval_of, (*eqn.invars, *eqn.outvars))]
        name, size = eqn.primitive.name, max((getattr(form, "size", 1) for form in forms), default=1)
        if inner := sum(map(work_of, core.jaxprs_in_params(eqn.params))):
            total += inner * (_TYPICAL_TURNS if name == "while" else eqn.params.get("length", 1))
        elif name in _FACTORISATIONS:
            total += size * forms[0].shape[-1] // _FASTER_IN_BLAS
        elif name == "dot_general":
            total += math.isqrt(math.prod(form.size for form in forms)) // _FASTER_IN_BLAS + size
        else:
            total += size
    return total


def package_of(path: str) -> str | None:
    """The library that a source file belongs to, or ``None`` for a user's file."""
    for name in ("jax", *OWN_PACKAGES, *ECOSYSTEM):
        folders = getattr(sys.modules.get(name), "__path__", ())
        if any(path.startswith(folder + os.sep) for folder in folders):
            return name
    return None


def origin_of(jaxpr: core.Jaxpr) -> tuple[str, str | None]:
    """The name of the function that was traced, and its library."""
    name, _, place = str(jaxpr.debug_info.func_src_info).partition(" at ")
    return name, package_of(place)


@functools.lru_cache(maxsize=1024)
def _publisher(source: str) -> str | None:
    """The library that defined the function ``name at path:line`` together with its rule."""
    name, _, place = source.partition(" at ")
    path = place.rpartition(":")[0]
    if package_of(path):
        for module in list(sys.modules.values()):
            if getattr(module, "__dict__", {}).get("__file__") == path:
                has_rule = isinstance(vars(module).get(name), jax.custom_jvp | jax.custom_vjp)
                return package_of(path) if has_rule else None
    return None


def source_of(eqn: core.JaxprEqn) -> str:
    """The name and place of the function in one of ``CUSTOM_CALLS``."""
    return str(ruled_function(eqn).debug_info.func_src_info)


def rule_author(eqn: core.JaxprEqn) -> str | None:
    """The library that wrote the rule of one of ``CUSTOM_CALLS``, or ``None`` if a user may have."""
    source = source_of(eqn)
    if publisher := _publisher(source):
        return publisher
    if not eqn.source_info.traceback:
        return None
    # A user can give a rule to a library's function, and a library wraps users' functions in its own.
    paths = (code.co_filename for code in eqn.source_info.traceback.raw_frames()[0])
    outwards = itertools.dropwhile(lambda path: not path.endswith(_RELAYS[0]), paths)
    caller = next((path for path in outwards if not path.endswith(_RELAYS)), "")
    return package_of(caller) if package_of(source.partition(" at ")[2]) else None
