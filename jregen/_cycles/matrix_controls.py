"""Control variates on a finite chain. A pilot run fits their weights, never a solve."""

import numpy as np

from .._chains.blocks import BLOCK
from .._chains.finite import FiniteChain
from .._chains.rewards import EdgeReward, Reward
from .._chains.wide_rewards import wide_reward
from .._exact.stationary import visit_shares
from .._jax.draws.alias import alias_table
from .._statistics.regions import LEVELS, Flows, LevelSets, Regions, residual_units
from .._statistics.regression import BLOCKS, LANES, SEED, Fit, PilotSums, check_size, fit, shrunk
from .bases import chosen_coordinates, quadratic_pairs
from .cycles import Accrual
from .discounting import as_rates
from .finite import FiniteCycles
from .traps import MOST_SOLVED


def controlled_matrix(
    cycles: FiniteCycles, reward: Reward, above: float | None, given: Reward | None
) -> Accrual:
    chain, moves = cycles.chain, cycles.chain.moves
    resolve = lambda reward: wide_reward(chain.vocabulary, reward, moves.source, moves.target)
    resolved, structure = resolve(reward)
    rates = as_rates(chain, resolved) if above is None else (resolved.state_rates() > above) * 1.0
    basis = _quadratic_table(chain) if given is None else resolve(given)[0].state_rates()
    table, basis = (x.reshape(moves.size, -1) for x in (rates, basis))
    check_size(basis.shape[1])
    drifts = (moves.matrix() @ basis - basis) / chain.mean_holding[:, None]
    found = _fit_on_paths(cycles, table - table[cycles.root], basis - basis[cycles.root])
    spread = lambda values: np.ptp(values[cycles.recurrent], axis=0)
    is_exact = lambda: spread(table + drifts @ found.weights) <= 1e-6 * spread(table)
    found, regions = shrunk(found, _regions(cycles, table, drifts @ found.weights), is_exact)
    steadier = (table + drifts @ found.weights).reshape(rates.shape)
    accrual = cycles.accrual(EdgeReward(steadier, None), centre=True, wide=True)
    return accrual._replace(structure=structure, regions=regions)


def _regions(cycles: FiniteCycles, reward: np.ndarray, control: np.ndarray) -> Regions:
    """By a solve, which only says how much noise to leave in and when to warn."""
    chain, moves = cycles.chain, cycles.chain.moves
    if moves.size > MOST_SOLVED:
        return Regions(np.zeros(0), reward[:0], control[:0])
    visits, typical = visit_shares(chain), _pilot_paths(cycles)[-1]
    usual, unit = residual_units(reward[typical], control[typical])
    sizes = 1 + np.abs((reward + control - usual) / unit).max(axis=1), 1 / (visits + 1e-300)
    levels = np.log2(np.column_stack(sizes)).clip(0, LEVELS - 1).astype(np.int16)
    time, frequency = visits * chain.mean_holding, visits[moves.source] * moves.chance
    by_move = moves.source, levels[moves.target], frequency
    return LevelSets(Flows(levels, time / time.sum(), reward, control, *by_move)).regions()


def _quadratic_table(chain: FiniteChain) -> np.ndarray:
    try:
        points = np.array(chain.states, float).reshape(chain.moves.size, -1)
    except (TypeError, ValueError):
        raise ValueError(
            "The states are not numbers, so ControlVariates needs a basis: a function from a state "
            "to a vector, or an array with a row for each state."
        ) from None
    points = (points - points[chain.return_state(None)])[:, chosen_coordinates(points)]
    first, second = quadratic_pairs(points.shape[1])
    return np.hstack([points, points[:, first] * points[:, second]])


def _fit_on_paths(cycles: FiniteCycles, rates: np.ndarray, basis: np.ndarray) -> Fit:
    holding, matrix = cycles.chain.mean_holding[:, None], cycles.chain.moves.matrix()
    path, ahead = _pilot_paths(cycles), matrix @ basis
    blocks = path[:-1].reshape(BLOCKS, BLOCK, LANES)
    summed = lambda table: np.stack([table[block].sum(axis=0) for block in blocks])

    def predicted(lanes: slice) -> np.ndarray:
        visits = np.bincount(path[:-1, lanes].ravel(), minlength=len(basis))
        return (basis.T * (matrix.T @ visits)) @ basis - (ahead.T * visits) @ ahead

    time, reward, controls = map(summed, (holding, rates * holding, ahead - basis))
    change = np.diff(basis[path[::BLOCK]], axis=0)
    return fit(PilotSums(time, reward, controls, change), predicted)


def _pilot_paths(cycles: FiniteCycles) -> np.ndarray:
    moves = cycles.chain.moves

    def paths() -> np.ndarray:
        table, random = (
            alias_table(moves.offsets, moves.chance, moves.target),
            np.random.default_rng(SEED),
        )
        path = np.full((BLOCKS * BLOCK + 1, LANES), cycles.root, np.int32)
        for step in range(1, len(path)):
            words = random.integers(2**64, size=LANES, dtype=np.uint64)
            path[step] = table.draw_on_host(path[step - 1], words)
        return path

    kept = vars(cycles.chain).setdefault("_control_paths", {})
    if cycles.root not in kept:
        kept.clear()
        kept[cycles.root] = paths()
    return kept[cycles.root]
