"""Walking a jaxpr, equation by equation."""

from collections.abc import Callable, Sequence
from typing import TypeAlias, cast

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from .._types import PyTree
from .loops import Tree

Values: TypeAlias = Sequence[PyTree]  # arrays, tracers or literals
Atom: TypeAlias = core.Var | core.Literal


def opened(jaxpr: core.Jaxpr | core.ClosedJaxpr) -> core.Jaxpr:
    return jaxpr.jaxpr if hasattr(jaxpr, "jaxpr") else jaxpr


def bind(equation: core.JaxprEqn, inputs: Values) -> Values:
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]


def run(
    jaxpr: core.Jaxpr | core.ClosedJaxpr,
    arguments: Values,
    apply: Callable[[core.JaxprEqn, Values], Values],
) -> list[PyTree]:
    """Pass each equation to `apply`. An open jaxpr's constants come first in `arguments`."""
    body = opened(jaxpr)
    given = [*getattr(jaxpr, "consts", ()), *arguments]
    values = dict(zip([*body.constvars, *body.invars], given, strict=True))
    read = lambda atom: atom.val if isinstance(atom, core.Literal) else values[atom]
    for equation in body.eqns:
        outputs = apply(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in body.outvars]


def dtype_of(atom: Atom) -> np.dtype:
    return cast(jax.core.ShapedArray, atom.aval).dtype


def shape_of(atom: Atom) -> tuple[int, ...]:
    return cast(jax.core.ShapedArray, atom.aval).shape


def pruned(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """`function(*arguments)`, less all that its result does not need.

    JAX prunes nothing inside a `while_loop`, and XLA nothing that enters a marked call.
    """
    closed, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
    jaxpr = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))[0]
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(jaxpr, closed.consts))
