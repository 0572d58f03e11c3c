"""A traced function as data: a graph that is compared by structure, and the numbers that it uses.

``jax.jit`` recognises a function by identity and bakes in whatever it closes over. A ``Program``
passed to a jitted function instead reuses the compiled code of any function of the same form, and
exposes closed-over values as leaves, where custom derivative rules can reach them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, Self, TypeVar

import jax
import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef

from rbdo_kernels.aliases import Forms, T, Value
from rbdo_kernels.tracing.context import LOOPS_OVER_SAMPLES, is_eager_code, is_for_host, tracing_for
from rbdo_kernels.tracing.equations import equations, reached
from rbdo_kernels.tracing.fingerprint import form_of
from rbdo_kernels.tracing.pytree import Struct, static
from rbdo_kernels.tracing.traits import Traits, traits_of
from rbdo_kernels.tracing.versions import Atom, aval_of, bare, evaluate

R = TypeVar("R", covariant=True)

# Past this many, the literals are a table in an unrolled loop, and lifting them slows compilation.
_MAX_LIFTED = 256
# A graph with fewer equations is cheaper to trace again than to call as a nested ``jit``.
_LONG = 8


class Graph:
    """A jaxpr without constants, equal to any other that computes the same."""

    def __init__(self, jaxpr: core.Jaxpr, out_tree: PyTreeDef) -> None:
        self.jaxpr, self.out_tree = jaxpr, out_tree
        self._form = form_of(jaxpr), out_tree
        self._hash = hash(self._form[0])

    @functools.cached_property
    def largest_array(self) -> int:
        return max(map(_largest_array, equations(self.jaxpr)), default=1)

    @functools.cached_property
    def traits(self) -> Traits:
        return traits_of(self.jaxpr)

    @functools.cached_property
    def called(self) -> frozenset[str]:
        """The names of the jitted functions in it, at any depth."""
        return frozenset(own["name"] for own in self.parameters_of(core.primitives.jit_p))

    @functools.cached_property
    def output_shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(form.shape, form.dtype) for form in map(aval_of, self.jaxpr.outvars)]

    def parameters_of(self, primitive: core.Primitive) -> list[dict[str, Any]]:
        """The parameters of each use of a primitive, at any depth."""
        return [eqn.params for eqn in equations(self.jaxpr) if eqn.primitive is primitive]

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Graph) and self._form == other._form)


def _largest_array(eqn: core.JaxprEqn) -> int:
    sizes = [getattr(variable.aval, "size", 1) for variable in eqn.outvars]
    if eqn.primitive.name == "sealed":
        sizes.append(eqn.params["call"].largest_array([atom.aval for atom in eqn.invars]))
    return max([1, *sizes])


def _run(graph: Graph, scalars: Value, arrays: list[Value], leaves: list[Value]) -> list[jax.Array]:
    return evaluate(graph.jaxpr, *(scalars[i] for i in range(len(scalars))), *arrays, *leaves)


# A search calls its function in many places. As one step, it is traced and differentiated only once.
_run_as_one_step = jax.jit(_run, static_argnums=0)


class Program(Struct, Generic[R]):
    """Call it like the function that was traced, with arguments of the same shapes."""

    graph: Graph = static()
    scalars: Value
    arrays: list[Value]

    def __call__(self, *args: object) -> R:
        as_one_step = len(self.graph.jaxpr.eqns) >= _LONG and self.graph.traits.native
        run = _run_as_one_step if as_one_step else _run
        outputs = run(self.graph, self.scalars, self.arrays, jax.tree.leaves(args))
        return jax.tree.unflatten(self.graph.out_tree, outputs)

    def given(self, *args: object) -> Self:
        """The program with its first arguments filled in."""
        return self._replace(arrays=[*self.arrays, *jax.tree.leaves(args)])

    def output_shapes(self) -> Any:
        """The output, with a shape and type in place of each value."""
        return jax.tree.unflatten(self.graph.out_tree, self.graph.output_shapes)

    def moves(self, moving: Sequence[bool]) -> list[bool]:
        """Which leaves of the output may change, given which of the arguments' leaves do."""
        return reached(self.graph.jaxpr, [False] * (len(self.scalars) + len(self.arrays)) + [*moving])

    def largest_array(self) -> int:
        """The number of elements in the largest value that the program computes."""
        return self.graph.largest_array


def trace(function: Callable[..., T], *args: object) -> Program[T]:
    """Trace ``function`` on arguments with the shapes of ``args``."""
    # The wrapper is new each time, which keeps JAX from answering from its own cache.
    closed, outputs = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    jaxpr = bare(closed)
    lifted: dict[core.Var, float] = {}

    def lift(atom: Atom) -> Atom:
        form = aval_of(atom)
        if not isinstance(atom, core.Literal) or form.shape or form.dtype != np.float64:
            return atom
        variable = core.Var(atom.aval)
        lifted[variable] = float(atom.val)
        return variable

    # A constant exponent stays: the compiler turns it into something far cheaper than a power.
    steps = [
        eqn if eqn.primitive is core.primitives.pow_p else eqn.replace(invars=[*map(lift, eqn.invars)])
        for eqn in jaxpr.eqns
    ]
    outvars = [*map(lift, jaxpr.outvars)]
    if len(lifted) > _MAX_LIFTED:
        steps, outvars, lifted = jaxpr.eqns, jaxpr.outvars, {}
    invars = [*lifted, *jaxpr.constvars, *jaxpr.invars]
    jaxpr = jaxpr.replace(constvars=[], invars=invars, outvars=outvars, eqns=steps)
    graph = _shared(Graph(jaxpr, jax.tree.structure(outputs)))
    if not graph.traits.native:
        graph.jaxpr = jaxpr  # derivative rules are traced later, and must see the functions as they are now
    return Program(graph, np.array([*lifted.values()], np.float64), list(closed.consts))


@functools.lru_cache(maxsize=1024)
def _shared(graph: Graph) -> Graph:
    """The first of all equal graphs, so that later comparisons end at identity."""
    return graph


def loops_over_samples(program: Program[object]) -> bool:
    """Whether it holds a loop that is worth compiling."""
    return not program.graph.called.isdisjoint(LOOPS_OVER_SAMPLES)


def trace_for_host(function: Callable[..., T], *args: object) -> Program[T]:
    """``trace`` for the interpreter, unless the function turns out to loop over samples."""
    with tracing_for(host=True):
        program = trace(function, *args)
    return trace(function, *args) if loops_over_samples(program) else program


def forms_of(leaves: Sequence[Value]) -> Forms:
    """The shapes and types, as a key."""
    return tuple([(leaf.shape, leaf.dtype) for leaf in leaves])


def shapes_of(tree: T) -> T:
    """The tree with a shape and type in place of each array."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def trace_once(function: Callable[..., T], *args: object) -> Program[T]:
    """``trace`` for a function that reads nothing but its arguments, so that their form decides its graph."""
    leaves, structure = jax.tree.flatten(args)
    return _trace_once(function, structure, forms_of(leaves), is_for_host() or is_eager_code())


@functools.lru_cache(maxsize=256)
def _trace_once(function: Callable[..., T], structure: PyTreeDef, forms: Forms, for_host: bool) -> Program[T]:
    with tracing_for(for_host):
        return trace(function, *structure.unflatten([jax.ShapeDtypeStruct(*form) for form in forms]))
