"""The validation suite. Each group is a module with ``tasks(thorough, seed)``."""

from collections.abc import Callable, Sequence

from renewal import InputError, Model, solve
from renewal._programs._parallel import map_tasks
from renewal._solving._solve import require_x64
from renewal.models import MODEL_NAMES
from renewal.validation._build import chosen, name_of
from renewal.validation._simulate import whole_number
from renewal.validation._suite import (
    _convergence,
    _gradients,
    _identities,
    _kernels,
    _known,
    _papers,
    _simulation,
    _study,
)
from renewal.validation._suite._checks import Check, Report, Task, failure

_GROUPS = {
    "simulation": _simulation.tasks,
    "exact": _known.tasks,
    "identities": _identities.tasks,
    "convergence": _convergence.tasks,
    "gradients": _gradients.tasks,
    "kernels": _kernels.tasks,
    "papers": _papers.tasks,
}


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
    wanted = chosen("group", groups, list(_GROUPS))
    if model is None:
        work = [(group, task) for group in wanted for task in _GROUPS[group](thorough, seed)]
        work = [(group, task) for group, task in work if name_of(task.about) in names]
    else:
        # A fault in the user's own code is theirs to see, with its line.
        solve(model, strict=False)
        names = [name_of(model)]
        work = [pair for pair in _study.tasks(model, thorough, seed) if pair[0] in wanted]
    if not work:
        advice = "Choose another group" + ("" if thorough else ", or a thorough run")
        raise InputError(f"there is no such check of {', '.join(names)}. {advice}")
    checks: list[Check] = []
    for done, found in enumerate(map_tasks(_run, work), start=1):
        checks += found
        if progress is not None:
            progress(done, len(work))
    return Report(tuple(checks))


def _run(work: tuple[str, Task]) -> list[Check]:
    group, task = work
    try:
        checks = list(task.run())
    except Exception as error:
        # Whatever a solver raises is a finding, and must not hide the other checks.
        checks = [failure("all", f"{type(error).__name__}: {error}")]
    place = {"group": group, "model": name_of(task.about), "case": task.case}
    return [check._replace(**place) for check in checks]  # type: ignore[arg-type]
