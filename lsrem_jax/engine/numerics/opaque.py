"""Custom derivatives that hold to any order inside a `scan`.

When JAX differentiates a scan in reverse, it replaces each `custom_jvp` function in the loop by its
body. A second derivative then differentiates that body, and not the rule. That is harmless if the
body has the right derivative too. Any other is called through the primitive here, which JAX does
not look into.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir


def with_jvp(rule: Callable) -> Callable[[Callable], Callable]:
    """As `jax.custom_jvp`, for a function of pytrees that closes over no traced value."""

    def decorated(function: Callable) -> Callable:
        custom = jax.custom_jvp(lambda *arguments: function(*arguments))
        custom.defjvp(rule)
        return functools.partial(_opaque, custom)

    return decorated


def _opaque(function: Callable, *arguments: Any) -> Any:
    body, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return jax.tree.structure(shapes).unflatten(_call.bind(*jax.tree.leaves(arguments), body=body))


def _evaluated(*arrays: Any, body: Any) -> list:
    return jaxpr_as_fun(body)(*arrays)


def _differentiated(primals: Any, tangents: Any, *, body: Any) -> tuple:
    tangents = [ad.instantiate_zeros(x) for x in tangents]
    return jax.jvp(jaxpr_as_fun(body), list(primals), tangents)


def _batched(arrays: Any, axes: Any, *, body: Any) -> tuple:
    found = _opaque(jax.vmap(jaxpr_as_fun(body), tuple(axes)), *arrays)
    return found, [0] * len(found)


_call = Primitive("opaque_call")
_call.multiple_results = True
_call.def_impl(_evaluated)
_call.def_abstract_eval(lambda *_, body: body.out_avals)
mlir.register_lowering(_call, mlir.lower_fun(_evaluated))
ad.primitive_jvps[_call] = _differentiated
batching.primitive_batchers[_call] = _batched
