"""Derivatives of users' functions in whichever mode they allow, and rules attached to known values."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVarTuple

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from rbdo_kernels.aliases import R, T

Args = TypeVarTuple("Args")
Scalar = Callable[[Array], Array]


def either_mode(reverse: Callable[[T], R], forward: Callable[[T], R], x: T) -> R:
    """``reverse(x)``, or ``forward(x)`` if it meets a ``while_loop``, which has no reverse mode."""
    try:
        return reverse(x)
    except ValueError as error:
        if "Reverse-mode" not in str(error):
            raise
    return forward(x)


def value_and_gradient(function: Callable[[T], Array], x: T) -> tuple[Array, T]:
    """The value and the gradient, in reverse mode if the function has one."""
    forward = jax.jacfwd(lambda v: (function(v),) * 2, has_aux=True)
    return either_mode(jax.value_and_grad(function), lambda v: forward(v)[::-1], x)


def with_jacobian(function: Callable[[T], tuple[object, R]], x: T) -> tuple[Any, R]:
    """The Jacobian of a function's first output, and its second output."""
    return either_mode(jax.jacrev(function, has_aux=True), jax.jacfwd(function, has_aux=True), x)


def gradient(function: Callable[[T], Array], x: T) -> T:
    """The gradient, in reverse mode if the function has one."""
    return value_and_gradient(function, x)[1]


def hessian_operator(function: Scalar, x: Array) -> Callable[[Array], Array]:
    """The product ``v -> H v`` with the Hessian at ``x``. Work that is free of ``v`` is done once."""
    return jax.linearize(functools.partial(gradient, function), x)[1]


def push_forward(function: Callable[[T], R], tree: T, tangents: object) -> tuple[R, R]:
    """``jax.jvp`` inside a custom rule, with symbolic zeros among the tangents.

    Those leaves are left out: a zero tangent times an infinite partial derivative would be NaN.
    """
    leaves, structure = jax.tree.flatten(tree)
    dots = {i: dot for i, dot in enumerate(jax.tree.leaves(tangents)) if not isinstance(dot, SymbolicZero)}

    def of_moving(moving: dict[int, Array]) -> R:
        return function(jax.tree.unflatten(structure, [moving.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in dots},), (dots,))


def tangent_of(function: Callable[[T], R], tree: T, tangents: object) -> R:
    return push_forward(function, tree, tangents)[1]


class Push(NamedTuple):
    """The arguments of a derivative rule, and their tangents."""

    args: tuple[object, ...]
    tangents: tuple[object, ...]

    def __call__(self, function: Callable[..., R]) -> R:
        """The tangent of ``function(*args)``."""
        return tangent_of(lambda moved: function(*moved), *self)

    def moving(self, place: int) -> tuple[bool, ...]:
        """Which leaves of one argument have a tangent."""
        return tuple(not isinstance(dot, SymbolicZero) for dot in jax.tree.leaves(self.tangents[place]))


def with_derivative(value: R, rule: Callable[[R, Push, *Args], R], *args: *Args) -> R:
    """Make ``value``, which was computed from ``args`` out of autodiff's sight, differentiable in them.

    ``rule(value, push, *args)`` gives its tangent, where ``push(f)`` is the tangent of ``f(*args)``.
    The rule is itself differentiated for higher orders.
    """

    @jax.custom_jvp
    def attached(value: R, args: tuple[*Args]) -> R:
        return value

    @functools.partial(attached.defjvp, symbolic_zeros=True)
    def _(primals: tuple[R, tuple[*Args]], tangents: tuple[R, tuple[*Args]]) -> tuple[R, R]:
        value = attached(*primals)
        return value, rule(value, Push(primals[1], tangents[1]), *primals[1])

    return attached(value, args)
