"""A traced function as data: a graph that is compared by structure, and the numbers that it uses.

``jax.jit`` recognises a function by identity and bakes in whatever it closes over. A ``Program``
passed to a jitted function instead reuses the compiled code of any function of the same form, and
exposes closed-over values as leaves, where custom derivative rules can reach them.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from rbdo_kernels.pytree import Struct, static

# Past this many, the literals are a table in an unrolled loop, and lifting them slows compilation.
_MAX_LIFTED = 256
_LONG = 8


class Graph:
    """A jaxpr without constants, equal to any other that has the same equations."""

    def __init__(self, jaxpr: core.Jaxpr, out_tree: Any) -> None:
        self.jaxpr, self.out_tree = jaxpr, out_tree
        labels: dict[core.Var, int] = {}

        def label(atom: Any) -> Any:
            if isinstance(atom, core.Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, labels.setdefault(atom, len(labels))

        inputs = tuple(map(label, jaxpr.invars))
        # Nested jaxprs and callbacks in the parameters compare by identity, which errs on the safe side.
        equations = tuple(
            (eqn.primitive, tuple(eqn.params.items()), tuple(map(label, [*eqn.invars, *eqn.outvars])))
            for eqn in jaxpr.eqns
        )
        self._form = (inputs, equations, tuple(map(label, jaxpr.outvars)), out_tree)
        self._hash = hash((inputs, tuple((primitive, atoms) for primitive, _, atoms in equations)))

    @functools.cached_property
    def largest_array(self) -> int:
        return max([1, *(getattr(v.aval, "size", 1) for eqn in _equations(self.jaxpr) for v in eqn.outvars)])

    def uses(self, *names: str) -> bool:
        """Whether a primitive with one of these names occurs, at any depth."""
        return any(eqn.primitive.name in names for eqn in _equations(self.jaxpr))

    def parameters_of(self, primitive: core.Primitive) -> list[dict[str, Any]]:
        """The parameters of each use of a primitive, at any depth."""
        return [eqn.params for eqn in _equations(self.jaxpr) if eqn.primitive is primitive]

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Graph) and self._form == other._form)


def _run(graph: Graph, scalars: Any, arrays: list[Any], leaves: list[Any]) -> list[Any]:
    run = core.jaxpr_as_fun(core.ClosedJaxpr(graph.jaxpr, ()))
    return run(*(scalars[i] for i in range(len(scalars))), *arrays, *leaves)


# A search calls its function in many places. As one step, it is traced and differentiated only once.
_run_as_one_step = jax.jit(_run, static_argnums=0)


class Program(Struct):
    """Call it like the function that was traced, with arguments of the same shapes."""

    graph: Graph = static()
    scalars: Any
    arrays: list[Any]

    def __call__(self, *args: Any) -> Any:
        run = _run if len(self.graph.jaxpr.eqns) < _LONG else _run_as_one_step
        return jax.tree.unflatten(
            self.graph.out_tree, run(self.graph, self.scalars, self.arrays, jax.tree.leaves(args))
        )

    def output_shapes(self) -> Any:
        """The output, with a shape and type in place of each value."""
        forms: list[Any] = [variable.aval for variable in self.graph.jaxpr.outvars]
        shapes = (jax.ShapeDtypeStruct(form.shape, form.dtype) for form in forms)
        return jax.tree.unflatten(self.graph.out_tree, shapes)

    def largest_array(self) -> int:
        """The number of elements in the largest value that the program computes."""
        return self.graph.largest_array


def trace(function: Callable[..., Any], *args: Any) -> Program:
    """Trace ``function`` on arguments with the shapes of ``args``."""
    # The wrapper is new each time, which keeps JAX from answering from its own cache.
    closed, outputs = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    jaxpr = closed.jaxpr
    lifted: dict[core.Var, float] = {}

    def lift(atom: Any) -> Any:
        form = atom.aval
        if not isinstance(atom, core.Literal) or form.shape or form.dtype != np.float64:
            return atom
        variable = core.Var(atom.aval)
        lifted[variable] = float(atom.val)
        return variable

    # A constant exponent stays: the compiler turns it into something far cheaper than a power.
    equations = [
        eqn if eqn.primitive is core.primitives.pow_p else eqn.replace(invars=[*map(lift, eqn.invars)])
        for eqn in jaxpr.eqns
    ]
    outvars = [*map(lift, jaxpr.outvars)]
    if len(lifted) > _MAX_LIFTED:
        equations, outvars, lifted = jaxpr.eqns, jaxpr.outvars, {}
    invars = [*lifted, *jaxpr.constvars, *jaxpr.invars]
    jaxpr = jaxpr.replace(constvars=[], invars=invars, outvars=outvars, eqns=equations)
    graph = _shared(Graph(jaxpr, jax.tree.structure(outputs)))
    return Program(graph, np.array([*lifted.values()], np.float64), list(closed.consts))


@functools.lru_cache(maxsize=1024)
def _shared(graph: Graph) -> Graph:
    """The first of all equal graphs, so that later comparisons end at identity."""
    return graph


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from _equations(inner)
