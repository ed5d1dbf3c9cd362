"""Hold an estimate on a small matrix against a solve, which judges it and supplies no value."""

from dataclasses import replace

import numpy as np

from .._chains.finite import FiniteChain
from .._chains.structures import Structure, flatten
from .._cycles.sources import FiniteSource, Source
from .._cycles.traps import CHEAPLY_SOLVED
from .._exact.solution import DIGITS, Solution
from .._measures.measure import Measure
from .._results.estimate import Estimate
from .._results.intervals import half_width

_LEVEL = 1 - 1e-8  # 5.7 standard errors; a healthy run never strays so far
_WELL_SEEN = 1000  # uses due of a move
_MOST_MOVES, _MOST_ENTRIES = 100_000, 100  # past these, the solves can outlast the run


def audited(result: Estimate, measure: Measure, source: Source) -> Estimate:
    """With a warning if it is far from the truth, though no other check has objected."""
    if not isinstance(source, FiniteSource) or result.warnings or not result.steps:
        return result
    value, stderr = (np.asarray(flatten(x)) for x in (result.value, result.stderr))
    if value.size > _MOST_ENTRIES or not _needs_audit(source.chain, measure, int(result.steps)):
        return result
    try:
        with np.errstate(all="ignore"):
            solution = Solution(source.chain, source.start, source.return_state)
            truth = flatten(measure.solve(solution))
    except ValueError:  # what cannot be solved can still be simulated
        return result
    rounding = DIGITS * np.abs(truth) + 1e-9 * np.abs(truth).max() + 1e-12
    gap = np.abs(value - truth)
    is_off = gap > half_width(stderr, result.degrees_of_freedom, _LEVEL) + rounding
    if not is_off.any():
        return result
    where = f"In {Structure.of(result.value).describe(is_off)}: " if value.size > 1 else ""
    message = (
        f"{where}A solve shows that the value is off by about {gap[is_off].max():.0e}, far beyond "
        "its interval. Some moves are too rare for this run. Run far longer, or use exact."
    )
    return replace(result, warnings=[message])


def _needs_audit(chain: FiniteChain, measure: Measure, steps: int) -> bool:
    """Whether a solve is cheap, and the run may have seldom made some move."""
    moves = chain.moves
    if moves.size > CHEAPLY_SOLVED or moves.chance.size > _MOST_MOVES:
        return False
    if not (measure.in_steady_state and chain.is_unichain):
        return True  # the pilot's visits are not those of the run
    due = steps * chain.visits[moves.source] * moves.chance / chain.visits.sum()
    return bool((due[chain.recurrent[moves.source]] < _WELL_SEEN).any())
