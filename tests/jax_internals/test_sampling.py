import itertools
from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import jregen as jg
from jregen._jax import logarithms, streams
from jregen._jax.draws.alias import alias_table


def drawn_chances(table, entries):
    """Each entry's share of the 2^64 bit patterns."""
    chances = [Fraction(0)] * entries
    rows = (
        table.rows
        if table.rows is not None
        else [(i, table.width) for i in range(0, len(table.slots), table.width)]
    )
    for first, width in rows:
        for slot in range(first, first + width):
            keep = Fraction(int(table.slots[slot, 0]), 2**64)
            chances[table.entries[2 * slot]] += keep / int(width)
            chances[table.entries[2 * slot + 1]] += (1 - keep) / int(width)
    return np.array(chances, float)


weights = st.sampled_from([1e-11, 1e-6, 0.5, 1.0, 2.0]) | st.floats(0.01, 1)


@given(st.lists(st.lists(weights, min_size=1, max_size=12), min_size=1, max_size=6))
def test_alias_tables_hold_every_chance(rows):
    chances = np.concatenate([np.divide(row, sum(row)) for row in rows])
    table = alias_table(np.cumsum([0, *map(len, rows)]), chances, np.arange(chances.size))
    assert drawn_chances(table, chances.size) == pytest.approx(chances, rel=1e-6, abs=0)


def test_a_tiny_chance_takes_its_share_of_the_bits():
    chain = jg.dtmc([[1e-12, 0.3, 0.7 - 1e-12]] * 3)
    table = chain.moves.sampler.table
    draw = lambda bits: table.draw_on_host(np.zeros(1, np.int32), np.array([bits], np.uint64))[0]
    low, high = 0, 2**40  # the rare state holds the lowest patterns
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if draw(middle) & 0xFFFF == 0 else (low, middle)
    assert high / 2**64 == pytest.approx(1e-12, rel=1e-6, abs=0)


def test_extreme_bits_draw_only_possible_states():
    moves = jg.dtmc([[0, 0.7, 0.2, 0.1, 0]] * 5).moves
    table, paths = moves.sampler
    payloads = table.draw_on_host(
        np.repeat(np.arange(5), 2), np.array([0, 2**64 - 1] * 5, np.uint64)
    )
    assert set(moves.target[paths[payloads >> 16]].ravel()) <= {1, 2, 3}


def test_one_long_row_costs_only_its_own_memory():
    size = 100_000
    source = np.concatenate([np.zeros(size, int), np.arange(1, size)])
    target = np.concatenate([np.arange(size), np.zeros(size - 1, int)])
    chances = np.concatenate([np.full(size, 1 / size), np.ones(size - 1)])
    chain = jg.dtmc(sparse.coo_array((chances, (source, target))))
    assert sum(x.nbytes for x in jax.tree.leaves(chain.moves.sampler)) < 40 * source.size
    estimate = jg.estimate(chain, jg.Mean(lambda x: x / size), key=0, cycles=20_000)
    assert abs(estimate.value - 0.25) < 4 * estimate.stderr < 0.01


def test_logarithms_match_the_library():
    rng = np.random.default_rng(0)
    x = np.concatenate(
        [10 ** rng.uniform(-300, 300, 999), 1 + rng.normal(0, 1e-9, 99), [0, -1, np.inf, np.nan, 1]]
    )
    small = np.concatenate([x, -rng.random(999), [-2]])
    with jax.enable_x64(True), np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(logarithms.log)(x), np.log(x), rtol=1e-15)
        np.testing.assert_allclose(jax.jit(logarithms.log1p)(small), np.log1p(small), rtol=1e-15)


def test_keys_give_independent_uniforms():
    def draws(word):
        key = streams.key_from(word)
        keys = [key, *jax.random.split(key), jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)]
        keys += [x for child in keys[1:3] for x in jax.random.split(child)]
        return jax.numpy.concatenate([jax.random.uniform(k, (2,)) for k in keys])

    with jax.enable_x64(True):
        sample = np.asarray(jax.jit(jax.vmap(draws))(streams.lane_seeds(0, 0, 40_000)))
    assert stats.kstest(sample.ravel(), "uniform").pvalue > 1e-4
    assert np.abs(np.corrcoef(sample.T) - np.eye(18)).max() < 4.5 / 200
    # Relatives' leading digits are independent, and so are digits far down.
    for digits in (sample * 8).astype(int), (sample * 2**40).astype(int) % 8:
        tables = [np.bincount(8 * x + y) for x, y in itertools.combinations(digits.T, 2)]
        assert stats.chisquare(tables, axis=1).pvalue.min() > 1e-4 / len(tables)
