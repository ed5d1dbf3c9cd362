"""How many more cycles each pool needs: for a budget, or for a tolerance."""

from dataclasses import dataclass

import numpy as np

from .._errors import positive_number, whole_number
from .._results.draft import Draft, combine, error_shares
from .._results.intervals import half_width
from .pool import Pool

LEAST_CYCLES = 1000  # stopping on an error bar from fewer favours the runs in which it is too small
_LEAST_STEPS = 2**20  # next to free beside compiling; each term of a ratio needs a sixteenth
_LEAST_HITS = 100  # with these, an error bar is known to about 5%
_LEAST_CARRIERS = 10  # and with these to about 15%
_DEFAULT_RTOL = 0.01
_DEFAULT_EFFORT = 10**8  # steps spent on the default tolerance, or on a reward not yet seen
_DEFAULT_CAP = 10**10  # steps: minutes of work


@dataclass(frozen=True)
class Goal:
    cycles: int | None
    steps: int | None
    rtol: float
    atol: float
    cap: float
    is_default: bool

    @classmethod
    def checked(
        cls,
        cycles: float | None,
        steps: float | None,
        rtol: float | None,
        atol: float | None,
        max_steps: float | None,
    ) -> "Goal":
        has_tolerance = rtol is not None or atol is not None
        budgets = (cycles is not None) + (steps is not None) + has_tolerance
        if budgets > 1:
            raise ValueError(
                "Give one of cycles, steps, or a tolerance (rtol, atol). For a cap, add max_steps."
            )
        cap = np.inf if cycles is not None or steps is not None else _DEFAULT_CAP
        return cls(
            None if cycles is None else whole_number("cycles", cycles),
            None if steps is None else whole_number("steps", steps),
            _DEFAULT_RTOL * (not budgets) if rtol is None else positive_number("rtol", rtol),
            0.0 if atol is None else positive_number("atol", atol),
            cap if max_steps is None else whole_number("max_steps", max_steps),
            not budgets,
        )

    @property
    def outlasts_pilot(self) -> bool:
        """Whether the run is sure to see more of the chain than a short pilot would."""
        return self.cycles is None and min(self.steps or np.inf, self.cap) >= _LEAST_STEPS / 2

    def shortfall(self, pools: list[Pool], pilot_steps: int) -> np.ndarray:
        """The cycles that each pool still lacks. Two pools are the terms of one ratio."""
        have = np.array([pool.cycles for pool in pools], float)
        length = np.array([pool.cycle_steps for pool in pools])
        if self.cycles is not None:
            return _share_out(pools, have, np.ones(len(pools)), self.cycles - have.sum())
        if self.steps is not None:
            return _share_out(pools, have, length, self.steps - have @ length - pilot_steps)
        least = np.maximum(LEAST_CYCLES, _LEAST_STEPS / 16 ** (len(pools) - 1) / length)
        if (have < 0.9 * least).any():
            return np.maximum(np.ceil(least - have), 0)
        by_measure = zip(*(pool.drafts().values() for pool in pools), strict=True)
        wanted = np.max([self._wanted(pools, list(terms)) for terms in by_measure], axis=0)
        if self.is_default:
            wanted *= min(1, _DEFAULT_EFFORT / (wanted @ length))
            return np.where(wanted > 1.05 * have, np.ceil(wanted - have), 0)
        return np.ceil(np.maximum(wanted - have, 0))

    def _wanted(self, pools: list[Pool], terms: list[Draft]) -> np.ndarray:
        whole, have = combine(terms), np.array([pool.cycles for pool in pools], float)
        draft, steps = whole.by_entry, float(whole.steps)
        patience = _DEFAULT_EFFORT if self.cap == _DEFAULT_CAP else np.inf
        is_unseen = draft.is_flat | (draft.evidence == 0) | draft.is_beyond_data
        # With atol, an entry that stays unseen is no reason to run on.
        seeks = is_unseen.all() or (is_unseen.any() and not self.atol)
        if seeks and steps < patience / 4:
            return have * 8
        if is_unseen.all():
            return have
        margin, size = half_width(draft.stderr, draft.freedom), np.abs(draft.value)
        if not draft.is_entrywise:
            margin, size = np.max(margin), np.max(size)
        allowed = np.maximum(np.maximum(self.atol, self.rtol * size), 1e-9 * margin)
        excess = np.where(is_unseen | (margin == 0), 0, margin / np.maximum(allowed, 1e-300))
        if excess.max() > 1:
            shares, growth = have, excess.max() ** 2
            if len(pools) > 1:
                shares, stderr = _efficient(pools, terms)
                growth *= (stderr / draft.stderr) ** 2
            # Aiming a little past the mark saves a last round that stops on a lucky error bar.
            return np.maximum(1.1 * growth * shares, have)
        is_doubtful = draft.doubts or np.any(draft.has_few_returns | draft.has_thin_tail)
        if is_doubtful and steps < 0.9 * _DEFAULT_EFFORT:
            # A longer run settles these on a healthy model, and costs less than a false alarm.
            return have * min(_DEFAULT_EFFORT / steps, 4)
        is_thin = (draft.evidence < _LEAST_HITS) | (draft.carriers < _LEAST_CARRIERS)
        return have * (2 if np.any(is_thin & (excess > 1 / 4)) and steps < patience else 1)


def _share_out(pools: list[Pool], have: np.ndarray, cost: np.ndarray, left: float) -> np.ndarray:
    """The cycles, of that `cost` each, on which to spend what is `left` of a budget."""
    shares = np.ones(len(pools))
    if len(pools) > 1 and have.min() >= LEAST_CYCLES:
        shares = _efficient(pools, [draft for pool in pools for draft in pool.drafts().values()])[0]
    lacking = np.maximum(shares * (have @ cost + left) / (shares @ cost) - have, 0)
    lacking = lacking * max(left, 0) / max(lacking @ cost, 1e-300)
    lacking = np.round(lacking) if (cost == 1).all() else np.ceil(lacking)
    if left > 0 and not lacking.any():
        lacking[0] = 1
    return np.maximum(lacking, have == 0)


def _efficient(pools: list[Pool], terms: list[Draft]) -> tuple[np.ndarray, float]:
    """The split of the present steps with the least standard error, in cycles, and that error."""
    steps = np.array([pool.steps for pool in pools], float)
    errors = np.array([np.max(share) for share in error_shares(terms)]) * np.sqrt(steps)
    if not 0 < errors.sum() < np.inf:
        return np.array([pool.cycles for pool in pools], float), np.nan
    lengths = np.array([pool.cycle_steps for pool in pools])
    return steps.sum() * errors / errors.sum() / lengths, errors.sum() / np.sqrt(steps.sum())
