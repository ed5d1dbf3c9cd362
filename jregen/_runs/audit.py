"""Hold an estimate on a small matrix against a solve, which judges it and supplies no value."""

from dataclasses import replace

import numpy as np

from .._chains.finite import FiniteChain
from .._chains.structures import Structure, flatten
from .._cycles.sources import FiniteSource, Source
from .._cycles.traps import CHEAPLY_SOLVED
from .._exact.solution import Solution
from .._measures.measure import Measure
from .._results.estimate import Estimate
from .._results.reservations import beyond_interval, rounding_of, solve_shows

_WELL_SEEN = 1000  # uses due of a move
_MOST_MOVES, _MOST_ENTRIES = 100_000, 100  # past these, the solves can outlast the run


def audited(runs: list[tuple[Estimate, Source]], measure: Measure) -> list[Estimate]:
    """The values of one call. If one is solved then all are, so that their gaps can be judged."""
    if not any(_needs_audit(result, measure, source) for result, source in runs):
        return [result for result, _ in runs]
    return [_audited(result, measure, source) for result, source in runs]


def _audited(result: Estimate, measure: Measure, source: Source) -> Estimate:
    """With a warning if it is far from the truth, though no other check has objected."""
    if not (isinstance(source, FiniteSource) and _is_cheap(source.chain, result)):
        return result
    try:
        with np.errstate(all="ignore"):
            solution = Solution(source.chain, source.start, source.return_state)
            truth = np.asarray(flatten(measure.solve(solution)))
    except ValueError:  # what cannot be solved can still be simulated
        return result
    value, stderr = (np.asarray(flatten(x)) for x in (result.value, result.stderr))
    structure = Structure.of(result.value)
    with np.errstate(all="ignore"):
        gap = beyond_interval(value - truth, stderr, result.degrees_of_freedom, rounding_of(truth))
    if result.warnings or not gap.any():
        return replace(result, _solved=structure.restore(truth))
    where = f"In {structure.describe(gap > 0)}: " if value.size > 1 else ""
    return replace(result, warnings=[where + solve_shows("value", gap)])


def _is_cheap(chain: FiniteChain, result: Estimate) -> bool:
    is_small = chain.moves.size <= CHEAPLY_SOLVED and chain.moves.chance.size <= _MOST_MOVES
    return is_small and Structure.of(result.value).size <= _MOST_ENTRIES


def _needs_audit(result: Estimate, measure: Measure, source: Source) -> bool:
    """Whether a solve is cheap, and the run may have seldom made some move."""
    if not (isinstance(source, FiniteSource) and result.steps and _is_cheap(source.chain, result)):
        return False
    chain, moves = source.chain, source.chain.moves
    if not (measure.in_steady_state and chain.is_unichain):
        return True  # the pilot's visits are not those of the run
    due = result.steps * chain.visits[moves.source] * moves.chance / chain.visits.sum()
    return bool((due[chain.recurrent[moves.source]] < _WELL_SEEN).any())
