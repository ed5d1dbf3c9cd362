"""Hold a run against the rare regions that a search or a solve has found."""

import numpy as np

from .._chains.mover import Mover
from .._estimator import Estimator
from .._results import checks
from .._results.draft import Draft
from .._statistics.regions import Regions

_MOST_KEPT = 4096  # numbers, with an estimate
_TAIL_ERRORS = 5  # standard errors; the far tail of a healthy variance holds one or two


def missed_states(
    estimator: Estimator, drafts: dict[Estimator, Draft], mover: Mover | None, steps: float
) -> list[str]:
    regions = estimator.regions(mover) if estimator.regions else None
    found = _missed_regions(drafts[estimator], regions, steps) if regions else []
    mean = estimator.witness
    if not (mean and mean.regions and (regions := mean.regions(mover))):
        return found
    if estimator.score_moments:  # a region's chance changes many times as fast as the params do
        regions = regions._replace(are_rough=True)
    if _missed_regions(drafts[mean], regions, steps):
        return [*found, checks.RARE_STATES]
    if estimator.is_variance and _misses_variance(drafts[estimator], drafts[mean], regions, steps):
        return [checks.RARE_SQUARES]
    return found


def _misses_variance(variance: Draft, mean: Draft, regions: Regions, steps: float) -> bool:
    """The regions are those of the `mean`. The two differ in units, so shares are compared."""
    error = np.median(variance.stderr) / max(np.median(variance.value), 1e-300)
    seen = np.median(mean.stderr) ** 2 * steps
    return bool(regions.missed_variance(steps).max() > _TAIL_ERRORS * error * seen > 0)


def _missed_regions(draft: Draft, regions: Regions, steps: float) -> list[str]:
    shift = regions.missed(steps)
    stderr = np.median(draft.stderr.reshape(-1, shift.size), axis=0)
    unit = np.median(np.abs(draft.value)) if regions.are_shares else 1
    # An entry that never varied is reported as such, unless others of one question did vary.
    is_judged = (stderr > 0) | (stderr.any() and not draft.is_entrywise)
    value = np.median(np.abs(draft.value).reshape(-1, shift.size), axis=0)
    with np.errstate(all="ignore"):
        error = np.where(stderr > 0, stderr, 1e-9 * value) / unit
        is_missed = (regions.feared(steps, error) > error) & is_judged
    if not is_missed.any():
        return []
    where = "" if draft.structure is None else f"In {draft.structure.describe(is_missed)}: "
    most = shift[is_missed].max()
    size = f"{float(f'{100 * most:.0e}'):g}%" if regions.are_shares else f"{most:.0e}"
    remark = "or many times that" if regions.are_rough else "which is more than its standard error"
    return [
        f"{where}The rates lead to states that are too rare for this run, yet may move the value "
        f"by perhaps {size}, {remark}. {draft.method.for_rare_states}"
    ]


def unseen_shift(
    estimator: Estimator, draft: Draft, mover: Mover | None, steps: float
) -> np.ndarray | None:
    """Rows of what rare states add to one run's value, for `apply` to weigh.

    The first has each entry's rich region, which alone can be compared between values of `over`.
    Each further one is a single region, so any function of the entries can be judged by it.
    """
    regions = estimator.regions(mover) if estimator.regions else None
    if regions is None or np.ndim(draft.cycles):
        return None
    unit = np.abs(draft.value).ravel() if regions.are_shares else 1
    with np.errstate(all="ignore"):
        shift = unit * regions.unseen(steps, draft.stderr.ravel() / unit)[None]
    if shift.size > 1:
        shift = np.vstack([shift, regions.each_missed(steps, _MOST_KEPT // shift.size)])
    return shift if shift.any() else None
