"""`estimate`: one answer with an error bar, from the pooled cycles of all lanes."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TypeAlias, overload

from numpy.typing import ArrayLike

from .._chains.chain import Chain, checked_chain
from .._chains.variants import Variants
from .._cycles.sources import source_of
from .._engine.resources import Engine
from .._errors import NoReturnState, StepLimitError
from .._jax import streams
from .._jax.settings import untraced
from .._measures.measure import Measure
from .._results.estimate import Estimate
from .._results.stacking import stacked
from .._results.warnings import announce, judged, settled
from .._runs.audit import audited
from .._runs.batch_plans import Plan, plan_each
from .._runs.batch_rounds import Result, run_batch
from .._runs.defaults import with_batches, with_default
from .._runs.paths import Experiment, return_state
from .._runs.rounds import Outcome, run_to_goal
from .._runs.saved import Earlier, Saved
from .._runs.stopping import Goal
from .._types import State
from .arguments import Key, Name, by_name, like

Over: TypeAlias = Mapping[str, object] | ArrayLike


@overload
def estimate(
    chain: Chain,
    measure: Measure,
    *,
    key: Key,
    start: State = ...,
    cycles: float | None = ...,
    steps: float | None = ...,
    rtol: float | None = ...,
    atol: float | None = ...,
    max_steps: float | None = ...,
    engine: Engine | None = ...,
    over: Over | None = ...,
    resume: Estimate | None = ...,
) -> Estimate: ...
@overload
def estimate(
    chain: Chain,
    measure: Mapping[Name, Measure],
    *,
    key: Key,
    start: State = ...,
    cycles: float | None = ...,
    steps: float | None = ...,
    rtol: float | None = ...,
    atol: float | None = ...,
    max_steps: float | None = ...,
    engine: Engine | None = ...,
    over: Over | None = ...,
    resume: Mapping[Name, Estimate] | None = ...,
) -> dict[Name, Estimate]: ...
def estimate(
    chain: Chain,
    measure: Measure | Mapping[Name, Measure],
    *,
    key: Key,
    start: State = None,
    cycles: float | None = None,
    steps: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: float | None = None,
    engine: Engine | None = None,
    over: Over | None = None,
    resume: Estimate | Mapping[Name, Estimate] | None = None,
) -> Estimate | dict[Name, Estimate]:
    """Simulate `chain`, and estimate `measure` with a confidence interval.

    Give one of `cycles`, `steps` or a tolerance. With none, it pursues `rtol=0.01` for about 10^8
    steps. Where no state recurs often enough, a measure with no method takes `BatchMeans`.
    Ctrl-C or `max_steps` returns what has been measured, with a warning.

    Args:
        chain: The model.
        measure: A measure, or a dict of them. Those with the same cycles share one run.
        key: An int or a JAX key, which fixes the random numbers.
        start: The return state; by default the one that a pilot run visits most. For a
            long-run measure of a step model or of rates it may be a predicate, as `regenerates`.
        cycles: The total number of cycles.
        steps: The total number of steps. The cycles then open are finished.
        rtol: Stop once the half-width of the 95% interval is within this share of the value.
        atol: Stop once that half-width is within this.
        max_steps: A cap on the steps: 10^10 by default for a tolerance.
        engine: Limits on threads, lanes and devices.
        over: Sequences of one length, by name, that replace entries of the chain's `params`. The
            result has a leading axis. All values share their random numbers, and each gets the
            whole budget.
        resume: An earlier result of this call, to go on from. Its cycles and steps count towards
            the budget, but not towards `max_steps`.

    Returns:
        An `Estimate`, or a dict of them.

    Example:
        >>> result = jg.estimate(jg.models.ehrenfest(4), jg.Mean("state"), key=0, rtol=0.005)
        >>> round(result.value, 1)
        2.0
    """
    measures, goal = by_name(measure), Goal.checked(cycles, steps, rtol, atol, max_steps)
    with untraced("estimate"):
        seed, chain = streams.seed_of(key), checked_chain(chain)
        resumed = None if resume is None else _resumed(resume, measures)
        earlier = Earlier(resumed, seed, borrows=goal.outlasts_pilot)
        limits = goal, engine or Engine(), max_steps is not None, earlier
        if over is None:
            home = return_state(measures.values(), start)
            source = source_of(chain, start, home, earlier.seed, common_paths=False)
            before = lambda name: getattr((resumed or {}).get(name), "method", None)
            chosen = {x: with_default(measures[x], source, goal, before(x)) for x in measures}
            experiment = Experiment(source, chosen, seed)
            found: dict[Hashable, Outcome | float] = {**experiment.known}
            found |= run_to_goal(experiment, *limits)
            results = {
                name: audited([(_result(x, earlier.seed), source)], chosen[name])[0]
                for name, x in found.items()
            }
        else:
            variants = Variants.of(chain.params, over)
            how = start, (earlier.seed, seed), earlier.borrows
            plans = plan_each(chain, variants, measures, *how)
            if any(isinstance(plan, NoReturnState) for plan in plans) and goal.cycles is None:
                plans = plan_each(chain, variants, with_batches(measures), *how)
            by_value = run_batch(plans, *limits)
            results = {
                name: _batch_result([x[name] for x in by_value], item, plans, variants, earlier)
                for name, item in measures.items()
            }
    return like(measure, {name: announce(name, result) for name, result in results.items()})


def _resumed(resume: object, measures: Mapping[Hashable, Measure]) -> Mapping[Hashable, object]:
    given = resume if isinstance(resume, Mapping) else {None: resume}
    if given.keys() != measures.keys():
        raise ValueError(
            "resume must match the measure: one Estimate for one measure, and for a dict of "
            "measures a dict with the same names."
        )
    return given


def _result(found: Outcome | float, seed: int, keeps_groups: bool = False) -> Estimate:
    if not isinstance(found, Outcome):
        return replace(settled(found), _saved=Saved(seed, ()))
    result = judged(found.draft, found.notes, found.stopped, keeps_groups=keeps_groups)
    by_group = result._deviations is not None
    return replace(result, _saved=Saved(seed, found.pools), _by_group=by_group)


def _batch_result(
    by_value: list[Result],
    measure: Measure,
    plans: list[Plan | StepLimitError],
    variants: Variants,
    earlier: Earlier,
) -> Estimate:
    seed = earlier.seed
    runs = [
        (_result(found, seed, True), plan.experiment.source)
        for found, plan in zip(by_value, plans, strict=True)
        if isinstance(plan, Plan) and not isinstance(found, StepLimitError)
    ]
    sound = iter(audited(runs, measure))
    each = [found if isinstance(found, StepLimitError) else next(sound) for found in by_value]
    pools = tuple(pool for x in by_value if isinstance(x, Outcome) for pool in x.pools)
    return replace(stacked(each, variants), _saved=Saved(seed, pools, earlier.borrows))
