"""Test the error estimates on random cases, against exact answers and much finer solves."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from renewal import InputError
from renewal._programs._parallel import map_tasks
from renewal._solving._solve import require_x64
from renewal._sweeps._grids import shared_grids
from renewal.validation._audit._draws import FAMILIES, KEYS, draw
from renewal.validation._audit._summary import Audit
from renewal.validation._audit._trial import Trial, run_trial
from renewal.validation._build import chosen, form_of
from renewal.validation._simulate import whole_number

_MOST_CASES = 1_000_000


def audit_errors(
    cases: int = 2000,
    *,
    models: Sequence[str] | None = None,
    seed: int = 0,
    own_grids: bool = False,
    gradients: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Audit:
    """Solve random cases at the default tolerance, and compare each error with its estimate.

    Parameters
    ----------
    cases
        How many in all. Models that are quick to solve get more of them.
    models
        Names as in study files, or "own-model" for models with jumps as a user writes them. The
        default is all.
    seed
        With a model's name and a case's number, it fixes the parameters.
    own_grids
        Start each case from its own plan, as a lone `solve` does. That compiles for most cases.
        By default they share grids, as the points of a sweep do.
    gradients
        Judge the derivatives in one key of each model, and their errors, in place of the values.
    progress
        Called with the cases done and their total.

    Returns
    -------
    Audit
        With `rows`, `passed`, `worst`, `trials` and ``save(path)``.
    """
    require_x64()
    cases, seed = whole_number("cases", cases, 1), whole_number("seed", seed, 0)
    if cases > _MOST_CASES:
        raise InputError(f"cases = {cases} is past the limit of {_MOST_CASES}; use several seeds")
    forms: dict[Any, list[Trial]] = defaultdict(list)
    for name, count in _allot(cases, chosen("model", models, list(FAMILIES))):
        for number in range(count):
            trial = _drawn(name, seed, number)._replace(key=KEYS[name] if gradients else None)
            forms[name, trial.model and form_of(trial.model)].append(trial)
    waiting: list[Trial] = []
    for alike in forms.values():
        drawn = (trial.model for trial in alike)
        grids = [None] * len(alike) if own_grids else shared_grids(drawn, interpreted=True)
        waiting += (t._replace(first_grid=grid) for t, grid in zip(alike, grids, strict=True))

    # In order of their numbers, so that the threads compile different programs at a time.
    waiting.sort(key=lambda trial: trial.number)
    trials = []
    for trial in map_tasks(run_trial, waiting):
        trials.append(trial)
        if progress is not None:
            progress(len(trials), cases)
    return Audit(seed, tuple(sorted(trials, key=lambda trial: list(FAMILIES).index(trial.name))))


def _allot(cases: int, names: list[str]) -> Iterator[tuple[str, int]]:
    weight = sum(FAMILIES[name].weight for name in names)
    for name in names:
        count = round(cases * FAMILIES[name].weight / weight)
        cases, weight = cases - count, weight - FAMILIES[name].weight
        yield name, count


def _drawn(name: str, seed: int, number: int) -> Trial:
    try:
        model, results = draw(name, seed, number)
        return Trial(name, number, model, "waiting", results=results)
    except InputError as error:
        return Trial(name, number, None, "refused", str(error))
