"""One source for NumPy and for JAX: the arrays that come in decide which of them does the work.

So a small table runs at once, where compiling would take ten times as long as the work itself, and
the same formulas can be compiled for a scene, or into one loop for a GPU.
"""

import functools
import operator
import pickle
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from bhmix.compute.threads import stop_if_abandoned

Array = Any  # of NumPy or of JAX
T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_PLAIN = frozenset(
    {
        np.ndarray,
        float,
        int,
        str,
        bool,
        type(None),
        np.bool_,
        np.int32,
        np.int64,
        np.float32,
        np.float64,
    }
)


def is_jax(*trees: Any) -> bool:
    """Whether any leaf is an array of JAX, traced or not."""
    for tree in trees:
        if type(tree) not in _PLAIN:
            for leaf in jax.tree.leaves(tree):
                if type(leaf) not in _PLAIN and isinstance(leaf, jax.Array):
                    return True
    return False


def either(plain: Callable[..., Any], traced: Callable[..., Any]) -> Callable[..., Any]:
    """`traced` if an argument holds an array of JAX, and otherwise `plain`."""

    def call(*arguments: Any, **options: Any) -> Any:
        for argument in arguments:  # as `is_jax`, but the usual case makes no further call
            if type(argument) not in _PLAIN and is_jax(argument):
                return traced(*arguments, **options)
        return plain(*arguments, **options)

    return call


class _Namespace:
    def __init__(self, plain: Any, traced: Any) -> None:
        self._modules = plain, traced

    def __getattr__(self, name: str) -> Any:
        found = [getattr(module, name) for module in self._modules]
        setattr(self, name, either(*found) if callable(found[0]) else _Namespace(*found))
        return getattr(self, name)


xp = _Namespace(np, jnp)  # xp.exp(x), xp.linalg.solve(a, b) and so on
special = _Namespace(scipy.special, jax.scipy.special)


# Older versions of JAX would remove the barriers of `small.settled` before they fuse.
_BARRIERS_PASS = ",cse_barrier_expander" if jax.__version_info__ < (0, 12) else ""
COMPILER_OPTIONS: dict[str, Any] = {
    # Chunks keep every core busy, and splitting so small an operation costs more than it saves.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner" + _BARRIERS_PASS,
    "xla_cpu_prefer_vector_width": 512,  # where the CPU has it; up to a fifth faster in `infer`
    # LLVM's further passes take a fifth longer to compile, and gain nothing on these loops.
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}


def program(function: F, always: bool = False) -> F:
    """Compiled if it is given any array of JAX. Either way, overflow and NaN are silent."""
    plain = np.errstate(all="ignore")(function)
    compiled = jax.jit(function, compiler_options=COMPILER_OPTIONS)

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        leaves = [x for x in jax.tree.leaves(arguments) if type(x) not in _PLAIN]
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):  # part of a larger program
            return jax.jit(function)(*arguments, **options)
        stop_if_abandoned()
        is_compiled = always or any(isinstance(leaf, jax.Array) for leaf in leaves)
        return (compiled if is_compiled else plain)(*arguments, **options)

    return cast(F, call)


def compiled_program(function: F) -> F:
    """A `program` that has no form in NumPy."""
    return program(function, always=True)


def loop(first: Any, stop: Any, body: Callable[[Any, T], T], carry: T) -> T:
    if is_jax(carry):
        return jax.lax.fori_loop(first, stop, body, carry)
    for index in range(first, stop):
        carry = body(index, carry)
    return carry


def loop_while(goes_on: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    if is_jax(carry):
        return jax.lax.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry


def put(array: Array, index: Any, value: Array) -> Array:
    """`array` with `value` at `index`. NumPy writes in place, so the old name must not be used."""
    if isinstance(index, jax.Array) and not index.ndim:  # older versions of XLA scatter slowly
        row = jnp.broadcast_to(value, array.shape[1:]).astype(array.dtype)
        return jax.lax.dynamic_update_index_in_dim(
            array, row, index, 0, allow_negative_indices=False
        )
    if is_jax(array, index, value):
        return jnp.asarray(array).at[index].set(value)
    array[index] = value
    return array


def block_diag(*blocks: Array) -> Array:
    matrix, row, column = np.zeros(np.sum([block.shape for block in blocks], axis=0)), 0, 0
    for block in blocks:
        height, width = block.shape
        matrix = put(matrix, np.s_[row : row + height, column : column + width], block)
        row, column = row + height, column + width
    return matrix


_COLUMNS = 8192  # at a time, which keeps NumPy's temporaries in the cache


def for_each(function: Callable[[Any, Any], Any], shared: Any, varied: Any) -> Any:
    """`function(shared, one)` for each one along the first axis of `varied`, stacked.

    All leaves, and those of the result, have the observations on their last axis. In NumPy many go
    side by side on that axis, since its calls cost more than their arithmetic.
    """
    if is_jax(shared, varied):
        return jax.lax.map(functools.partial(function, shared), varied)
    count, *_, n = jax.tree.leaves(varied)[0].shape
    each = -(-count // -(-count * n // _COLUMNS))
    tiled, parts = jax.tree.map(lambda leaf: np.tile(leaf, each), shared), []
    for first in range(0, count, each):
        some = np.arange(first, first + each) % count
        wide = jax.tree.map(lambda leaf, some=some: _side_by_side(leaf[some]), varied)
        parts.append(jax.tree.map(lambda leaf: _stacked(leaf, n), function(tiled, wide)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def sum_each(function: Callable[[Any, Any], Any], shared: Any, varied: Any, first: Any = 0) -> Any:
    """The sum of `for_each` from the `first` on. JAX never holds the terms."""
    if not is_jax(shared, varied):
        terms = for_each(function, shared, jax.tree.map(lambda leaf: leaf[first:], varied))
        return jax.tree.map(lambda leaf: leaf.sum(axis=0), terms)

    @jax.jit  # so that it is traced once
    def term(index: Array) -> Any:
        return function(shared, jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], varied))

    zeros = jax.tree.map(jnp.zeros_like, term.eval_shape(jnp.int32(0)))
    count = jnp.int32(len(jax.tree.leaves(varied)[0]))
    return loop(jnp.int32(first), count, lambda i, x: jax.tree.map(operator.add, x, term(i)), zeros)


def _side_by_side(leaf: np.ndarray) -> np.ndarray:
    return np.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)


def _stacked(leaf: np.ndarray, n: int) -> np.ndarray:
    return np.moveaxis(leaf.reshape(*leaf.shape[:-1], -1, n), -2, 0)


@functools.lru_cache(maxsize=16)
def _specialised(function: Callable[..., Any], constants: bytes) -> Callable[..., Any]:
    return program(functools.partial(function, *pickle.loads(constants)))


def specialised(function: Callable[..., T], *constants: Any) -> Callable[..., T]:
    """A `program` with its first arguments built in, so that it may branch on their values."""
    return _specialised(function, pickle.dumps(constants))


def fetched(array: Array) -> Array:
    """As NumPy's, unless it is a part of a larger program."""
    return array if isinstance(array, jax.core.Tracer) else np.asarray(array)
