"""The validation suite.

A task is a case's name, a function that yields checks, and its arguments, of which the first is the
model that it is about.
"""

import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from renewal import InputError, Model, decide, solve
from renewal._programs._parallel import map_tasks
from renewal._solving._solve import require_x64
from renewal.models import MODEL_NAMES
from renewal.validation import _cases as base
from renewal.validation._build import chosen, name_of
from renewal.validation._simulate import simulate, whole_number
from renewal.validation._suite import _general, _known, _papers
from renewal.validation._suite._checks import Check, Report, failure, statistical

_GROUPS = ("simulation", "exact", "identities", "convergence", "gradients", "kernels", "papers")
_MOST_KEYS = 12
_NOTHING_TO_REFINE = ("ubm", "separate", "corrective")
# These share most of their code with a policy that is always checked, and take long to compile.
_SLOW = ("age", "hubm2")
_QUICK_KERNELS = ("renewal-process", "age-replacement")


def validate(
    model: Model | None = None,
    *,
    groups: Sequence[str] | None = None,
    models: Sequence[str] | None = None,
    thorough: bool = False,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Report:
    """Check the built-in models against everything that is known about them.

    Parameters
    ----------
    model
        Check this model alone, which may be your own: its kernel, and its results against
        simulation, finer grids and differences. Bad input then raises.
    groups
        Some of "simulation", "exact", "identities", "convergence", "gradients", "kernels" and
        "papers". The default is all.
    models
        Names as in study files. The default is all.
    thorough
        Simulate ten times as many paths, and add the cases that take long to compile.
    seed
        Of all simulations.
    progress
        Called with the tasks done and their total.

    Returns
    -------
    Report
        With `checks`, `failures` and `false_alarm_rate`. A failure does not raise.
    """
    require_x64()
    seed, names = whole_number("seed", seed, 0), chosen("model", models, MODEL_NAMES)
    wanted, paths = chosen("group", groups, _GROUPS), 2_000_000 if thorough else 200_000
    if model is None:
        tasks = [task for task in _built_in(thorough, paths, seed) if name_of(task[3]) in names]
    else:
        tasks, names = list(_study(model, thorough, paths, seed)), [name_of(model)]
    if not (work := [task for group in wanted for task in tasks if task[0] == group]):
        advice = "Choose another group" + ("" if thorough else ", or a thorough run")
        raise InputError(f"there is no such check of {', '.join(names)}. {advice}")
    checks: list[Check] = []
    for done, found in enumerate(map_tasks(_run, work), start=1):
        checks += found
        if progress is not None:
            progress(done, len(work))
    return Report(tuple(checks))


def _run(task: tuple) -> list[Check]:
    group, case, function, model, *arguments = task
    try:
        checks = list(function(model, *arguments))
    except Exception as error:
        # Whatever a solver raises is a finding, and must not hide the other checks.
        checks = [failure("all", f"{type(error).__name__}: {error}")]
    return [check._replace(group=group, model=name_of(model), case=case) for check in checks]


def _study(model: Model, thorough: bool, paths: int, seed: int) -> Iterator[tuple]:
    # A fault in the user's own code is theirs to see, with its line.
    solution, case = solve(model, strict=False), base.Case("study", model)
    missed = [failure("all", "the solution misses the default tolerance")]
    keys = list(_general.movable(model))[: None if thorough else _MOST_KEYS]
    tasks: dict[str, tuple] = {
        "simulation": (_general.simulated, model, case, paths, seed, solution),
        "convergence": (_general.refined, model, solution),
        "gradients": (_general.reported_slopes, model, solution, keys),
        "kernels": (_general.kernel, model),
    }
    for group in ["simulation"] if solution.sampled else tasks:
        yield group, "study", *(tasks[group] if solution.converged else (lambda _: missed, model))


def _built_in(thorough: bool, paths: int, seed: int) -> Iterator[tuple]:
    """Each task after its group."""
    smooth = base.GAMMA_RENEWALS.replace({"lifetime.shape": 3, "time": [1, 2, 3, 4]})
    for level in (0, 1):
        yield "convergence", f"gamma 3, level {level}", _known.order_in_step, smooth, level
    for case in base.cases(thorough):
        name, model, own_seed = case.name, case.model, zlib.crc32(f"{seed} {case.name}".encode())
        policy = getattr(model, "policy", getattr(model, "repair", ""))
        yield "simulation", name, _general.simulated, model, case, paths, own_seed
        if case.keys and (thorough or policy not in ("hubm1", *_SLOW)):
            yield "gradients", name, _general.reverse_slopes, model, case.keys.split()
        if case.main and policy not in _NOTHING_TO_REFINE and (thorough or policy not in _SLOW):
            yield "convergence", name, _general.gain_per_level, model
        has_kernel = case.main and type(model).kernel is not Model.kernel and policy != "ubm"
        if has_kernel and (thorough or name_of(model) in _QUICK_KERNELS):
            yield "kernels", name, _general.kernel, model
    yield "simulation", "the best rule", _best_rule, base.INSPECTION, 2 * paths, seed
    yield from (("exact", *task) for task in _known.exact(thorough))
    yield from (("identities", *task) for task in _known.identities())
    yield from (("papers", *task) for task in _papers.tasks(thorough, seed))


def _best_rule(model: Any, paths: int, seed: int) -> Iterator[Check]:
    best = decide(model, periods=(1, 2, 3, 4, 6), tol=_general.COARSE)
    simulated = simulate(best.policy, paths=paths, seed=seed, results="cost_rate")["cost_rate"]
    yield statistical("cost_rate", best["cost_rate"], simulated, "the rule of decide, simulated")
