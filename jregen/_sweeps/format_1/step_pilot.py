"""The return state that format 1 gave a `from_step` model, and what "best" then meant."""

import functools
import math
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jax.extend.random import define_prng_impl
from jaxtyping import Array, PyTree

from .common import SEED, drifts
from .queues import as_it_was

if TYPE_CHECKING:
    from ..._chains.step import StepChain

Words = TypeVar("Words", Array, np.ndarray)
Move = Callable[[Array, PyTree], PyTree]  # from 64 random bits and a state to the next state

_LANES, _BLOCK, _MOST_BLOCKS, _ENOUGH_VISITS = 64, 256, 1024, 25
_GAMMA, _SPLIT = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xD1B54A32D192ED03)


def most_visited(chain: "StepChain") -> tuple[PyTree, str]:
    """The return state, and the name of the default method for second moments."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        state, recurring = _pilot(*_mover(as_it_was(chain)))
        level = -1 if chain.level is None else int(chain.level(jax.tree.map(jnp.asarray, state)))
    if 0 <= level < chain.levels:
        return state, "permuted"
    return state, "semiregenerative" if recurring > 1 else "standard"


def _mix(word: Words) -> Words:
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)]:
        word = (word ^ (word >> np.uint64(shift))) * np.uint64(factor)
    return word


def _stream(origin: Array, shape: tuple[int, ...]) -> Array:
    counters = jnp.arange(1, math.prod(shape) + 1, dtype=jnp.uint64)
    return _mix(origin + counters.reshape(shape) * _GAMMA)


_to_key = lambda word: lax.bitcast_convert_type(word, jnp.uint32)
_to_word = lambda key: lax.bitcast_convert_type(key, jnp.uint64)
_GENERATOR = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _to_key(_mix(seed.astype(jnp.uint64))),
    split=lambda key, shape: _to_key(_stream(_to_word(key) ^ _SPLIT, shape)),
    random_bits=lambda key, bits, shape: _stream(_to_word(key), shape).astype(f"uint{bits}"),
    fold_in=lambda key, data: _to_key(
        _mix((_to_word(key) ^ ~_SPLIT) + jnp.asarray(data).astype(jnp.uint64) * _GAMMA)
    ),
    name="jregen_format_1",
    tag="format1",
)


def _mover(chain: "StepChain") -> tuple[Move, PyTree]:
    """The step, and the initial state in the types that the step settles on."""
    state = jax.tree.map(np.asarray, chain.initial)
    try:
        return _settled(chain, state)
    except TypeError:
        with jax.enable_x64(False):
            state = jax.tree.map(lambda leaf: np.asarray(jnp.asarray(leaf)), state)
        return _settled(chain, state)


def _settled(chain: "StepChain", state: PyTree) -> tuple[Move, PyTree]:
    rank = lambda leaf: {"b": 0, "i": 1, "u": 1}.get(np.dtype(leaf.dtype).kind, 2)
    promote = lambda leaf, later: leaf.astype(later.dtype) if rank(later) > rank(leaf) else leaf
    types = lambda tree: [leaf.dtype for leaf in jax.tree.leaves(tree)]
    while True:
        move = _keyed(chain, state)
        promoted = jax.tree.map(promote, state, jax.eval_shape(move, np.uint64(0), state))
        if types(promoted) == types(state):
            return move, state
        state = promoted


def _traced(function: Callable[..., PyTree], *examples: PyTree) -> Callable[..., PyTree]:
    """`function` in the types that it has now, with a module's own numbers as JAX arrays."""

    def trace(function: Callable[..., PyTree], *held: PyTree) -> Callable[..., PyTree]:
        tracer = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)
        jaxpr, shapes = tracer(*held, *examples)
        run = lambda *given: jaxpr_as_fun(jaxpr)(*jax.tree.leaves([held, given]))
        return lambda *given: jax.tree.unflatten(jax.tree.structure(shapes), run(*given))

    module = function
    if isinstance(function, functools.partial):
        module = jax.tree_util.Partial(function.func, *function.args, **function.keywords)
    numbers, rest = eqx.partition(module, lambda x: isinstance(x, float) or eqx.is_array(x))
    combined = lambda held, *given: eqx.combine(held, rest)(*given)
    try:
        return trace(combined, jax.tree.map(jnp.asarray, numbers))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, ValueError):
        return trace(function)  # a float that steers Python code has to stay a constant


def _keyed(chain: "StepChain", example: PyTree) -> Move:
    params = [] if chain.params is None else [jax.tree.map(jnp.asarray, chain.params)]

    def attempt(threefry: bool, x64: bool) -> Move:
        generator = "threefry2x32" if threefry else _GENERATOR
        key_from = lambda word: jax.random.wrap_key_data(_to_key(word), impl=generator)
        key = key_from(jnp.uint64(0))
        with jax.enable_x64(x64):
            step = _traced(chain.step, key, example, *params)

        def move(word: Array, state: PyTree) -> PyTree:
            result = step(key_from(word), state, *params)
            return result[0] if chain.continuous else result

        return move

    try:
        return attempt(threefry=False, x64=True)
    except NotImplementedError:
        return attempt(threefry=True, x64=True)
    except TypeError:
        if any(leaf.dtype.itemsize > 4 for leaf in jax.tree.leaves([example, params])):
            raise
        return attempt(threefry=True, x64=False)


def _pilot(move: Move, initial: PyTree) -> tuple[PyTree, int]:
    """The most visited state of the last window, and how many states recur in it."""
    seeds = _mix(np.uint64(SEED) + np.arange(_LANES, dtype=np.uint64) * _GAMMA)

    def step(state: PyTree, words: Array) -> tuple[PyTree, PyTree]:
        following = jax.vmap(move)(words, state)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), following, state), state

    advance = jax.jit(lambda state, words: lax.scan(step, state, words))
    state = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (_LANES, *leaf.shape)), initial)
    coordinates = sum(leaf.size for leaf in jax.tree.leaves(initial))
    most_kept = int(np.clip(2**27 // (8 * coordinates * _LANES * _BLOCK), 1, 64))
    earlier, block = None, 0
    while block < _MOST_BLOCKS:
        kept: deque[PyTree] = deque(maxlen=most_kept)
        for _ in range(max(block, 4)):
            positions = block * _BLOCK + np.arange(1, _BLOCK + 1, dtype=np.uint64)
            state, seen = advance(state, _mix(seeds + positions[:, None] * _GAMMA))
            kept.append(seen)
            block += 1
        states = jax.tree.map(lambda *parts: np.concatenate(parts), *kept)
        leaves = [x.reshape(len(x), _LANES, -1) for x in jax.tree.leaves(states)]
        values = np.concatenate(leaves, axis=2, dtype=float) + 0.0
        later = np.clip(values, -1e100, 1e100).mean(axis=0)
        drifting, earlier = earlier is None or drifts(earlier, later), later
        if drifting:
            continue
        first_seen, visits = _tally(values.reshape(-1, coordinates))
        if recurring := int((visits >= _ENOUGH_VISITS).sum()):
            place = divmod(first_seen[np.argmax(visits)], _LANES)
            return jax.tree.map(lambda leaf: leaf[place], states), recurring  # noqa: B023
        if len(kept) == most_kept:
            break
    raise ValueError("No state recurred in the pilot run. Set start, and use another folder.")


def _tally(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each distinct row's first place and count, in the order of a hash, which settles ties."""
    hashes = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        hashes = _mix(hashes + column.view(np.uint64))
    return np.unique(hashes, return_index=True, return_counts=True)[1:]
