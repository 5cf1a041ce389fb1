"""How well the error estimates held, model by model."""

import json
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from renewal.display import Table
from renewal.files import written_whole
from renewal.validation._audit._trial import Entry, Trial

LEAST_SHARE_COVERED = 0.999

_WORST_SHOWN = 3


class Row(NamedTuple):
    """The counts for one model.

    `median_ratio` is of estimated to true error. `simulated` counts further results, which only a
    simulation could check. It is too coarse to enter `covered`, but can find a case `wrong`.
    """

    cases: int
    results: int
    covered: float | None
    median_ratio: float | None
    unchecked: int
    not_converged: int
    refused: int
    crashed: int
    wrong: int
    simulated: int = 0


class Audit(NamedTuple):
    """The outcome of `audit_errors`. It prints as a table, and then the worst cases."""

    seed: int
    trials: tuple[Trial, ...]

    @property
    def rows(self) -> dict[str, Row]:
        """The counts by model, and under "all"."""
        names = dict.fromkeys(trial.name for trial in self.trials)
        by_model = {name: _row([t for t in self.trials if t.name == name]) for name in names}
        return by_model | {"all": _row(self.trials)}

    @property
    def passed(self) -> bool:
        """Whether 99.9 % of the results are covered, with no crash and no wrong number."""
        total = _row(self.trials)
        return (total.covered or 0) >= LEAST_SHARE_COVERED and not (total.wrong or total.crashed)

    @property
    def worst(self) -> list[Trial]:
        """The trials that crashed or that an estimate did not cover, the gravest first."""
        faulty = (t for t in self.trials if t.status == "crashed" or t.is_wrong or _missed(t))
        return sorted(faulty, key=_gravity, reverse=True)

    def save(self, path: str | Path) -> None:
        """Write each trial as a line of JSON, with its values on every level."""
        lines = (json.dumps(t.record(), default=lambda array: array.tolist()) for t in self.trials)
        with written_whole(path) as draft:
            draft.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")

    def __repr__(self) -> str:
        header = ["model", *(field.replace("_", " ") for field in Row._fields)]
        table = Table(header, [[name, *_cells(row)] for name, row in self.rows.items()])
        return "\n\n".join([str(table), *self._worst_cases()])

    def _worst_cases(self) -> Iterator[str]:
        for name in self.rows:
            for trial in [trial for trial in self.worst if trial.name == name][:_WORST_SHOWN]:
                status = "wrong, but converged" if trial.is_wrong else trial.status
                finding = trial.message or _describe(trial, max(_missed(trial), key=_shortfall))
                yield (
                    f"{name}, case {trial.number} of seed {self.seed} ({status}): {finding}\n"
                    f"  {trial.model!r}\n  from {trial.first_grid} to level {trial.level}"
                )


def _row(trials: Sequence[Trial]) -> Row:
    entries = [entry for trial in trials for entry in trial.entries]
    ratios = [entry.error / entry.gap for entry in entries if entry.is_measured]
    statuses = [trial.status for trial in trials]
    return Row(
        cases=len(trials),
        results=len(entries),
        covered=statistics.fmean(entry.is_covered for entry in entries) if entries else None,
        median_ratio=statistics.median(ratios) if ratios else None,
        unchecked=sum(trial.unchecked for trial in trials),
        not_converged=statuses.count("not converged"),
        refused=statuses.count("refused"),
        crashed=statuses.count("crashed"),
        wrong=sum(trial.is_wrong for trial in trials),
        simulated=sum(len(trial.simulated) for trial in trials),
    )


def _cells(row: Row) -> list[str]:
    covered = "" if row.covered is None else f"{100 * row.covered:.3f} %"
    ratio = "" if row.median_ratio is None else f"{row.median_ratio:.3g}"
    return [*map(str, row[:2]), covered, ratio, *map(str, row[4:])]


def _missed(trial: Trial) -> list[Entry]:
    entries = trial.entries + trial.simulated
    return [e for e in entries if not e.is_covered or (trial.is_wrong and e.is_wrong)]


def _shortfall(entry: Entry) -> float:
    """The part of the true error that is not covered, on the scale of the tolerance."""
    size = max(entry.scale, abs(entry.value), 1e-300)
    return 0.0 if entry.is_covered else (entry.gap - entry.error) / size


def _gravity(trial: Trial) -> tuple[bool, bool, float]:
    shortfall = max(map(_shortfall, _missed(trial)), default=0.0)
    return trial.is_wrong, trial.status == "crashed", shortfall


def _describe(trial: Trial, entry: Entry) -> str:
    source = "a simulation" if entry in trial.simulated else "a finer solve"
    source = "the exact answer" if entry.exact else source
    return (
        f"{entry.result} = {entry.value:.12g} claims an error of {entry.error:.1e}, "
        f"but is {entry.gap:.1e} from {source}"
    )
