"""Turn each group's rows into tables for people."""

import math
from collections.abc import Callable, Iterable

from renewal.display import Table
from renewal.validation._benchmark._measure import Row

ACCURACY = 1e-8
OURS = ("renewal", "renewal, one grid")

_SIMULATED_TO = 1e-6
_UNITS = (("d", 86400.0), ("h", 3600.0), ("s", 1.0), ("ms", 1e-3))

Tables = dict[str, Table]


def peers(rows: list[Row]) -> Tables:
    """Who is quickest at `ACCURACY`, and the setting behind each figure."""
    cases, methods = _distinct(row.case for row in rows), _distinct(row.method for row in rows)
    summary, chosen = [], []
    for case in cases:
        best = {
            method: _quickest([row for row in rows if (row.case, row.method) == (case, method)])
            for method in methods
        }
        rivals = [row for name, row in best.items() if name not in OURS and row and _reaches(row)]
        rival = min((row.seconds for row in rivals), default=None)
        leads = [
            _ratio(rival, row.seconds) if (row := best.get(name)) and _reaches(row) else ""
            for name in OURS
        ]
        summary.append([case, *map(_time_to_accuracy, best.values()), *leads])
        chosen += [row for row in best.values() if row]
    header = ["case", *methods, "best peer / renewal", "best peer / one grid"]
    tight = [row for row in rows if (row.method, row.setting) == (OURS[0], "tol 1e-09")]
    return {
        "Time to an error of 1e-8": Table(header, summary),
        "The settings behind those times": _listing(chosen, "time", "error", "memory"),
        "Renewal functions at tol = 1e-9": _listing(tight, "time", "error", "compile", "memory"),
    }


def solvers(rows: list[Row]) -> Tables:
    """Calls from Python."""
    return {"Solves and gradients": _listing(rows, "time", "error", "compile", "memory")}


def policies(rows: list[Row]) -> Tables:
    """The models on `Process`, a best rule, and a fleet."""
    return {"Policies": _listing(rows, "time", "error", "compile", "memory")}


def commands(rows: list[Row]) -> Tables:
    """Whole processes."""
    return {"Commands": _listing(rows, "time", "compile", "memory")}


def optima(rows: list[Row]) -> Tables:
    """The optimiser and its rival."""
    return {"Optima": _listing(rows, "time", "evaluations", "error", "compile", "memory")}


def simulation(rows: list[Row]) -> Tables:
    """Each solve beside the simulation of the same case."""
    solves = {row.case: row for row in rows if row.method == "solve"}
    lines = [
        [
            row.case,
            duration(solved.seconds),
            _error(solved.error),
            duration(row.seconds),
            _error(row.error),
            _ratio(row.seconds, solved.seconds),
            duration(row.seconds * (row.error / _SIMULATED_TO) ** 2),
        ]
        for row in rows
        if row.method == "simulate" and row.error is not None and (solved := solves.get(row.case))
    ]
    header = ["case", "solve", "error", "simulate", "standard error", "simulate / solve"]
    return {"Against simulation": Table([*header, "simulate to 1e-6, extrapolated"], lines)}


def growth(rows: list[Row]) -> Tables:
    """Pairs of rows, of which the second is the first at ten times the size."""
    rows = [row for row in rows if not row.method.startswith("gradient")]
    lines = [
        [
            small.case,
            large.case.rpartition(", ")[2],
            f"{duration(small.seconds)} to {duration(large.seconds)}",
            _ratio(large.seconds, small.seconds),
            f"{_memory(small.megabytes)} to {_memory(large.megabytes)}",
            _ratio(large.megabytes, small.megabytes),
        ]
        for small, large in zip(rows[::2], rows[1::2], strict=True)
    ]
    header = ["from", "to", "time", "time ratio", "peak memory", "memory ratio"]
    return {"Growth at ten times the size": Table(header, lines)}


def markdown(table: Table) -> str:
    """The table in Markdown."""
    lines = [table.header, ["---"] * len(table.header), *table.rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def duration(seconds: float | None) -> str:
    """A time to two or three digits, in a unit that suits it."""
    if seconds is None:
        return ""
    unit, size = next((pair for pair in _UNITS if seconds >= pair[1]), _UNITS[-1])
    return f"{_rounded(seconds / size)} {unit}"


def _listing(rows: Iterable[Row], *columns: str) -> Table:
    titles = ["peak memory" if column == "memory" else column for column in columns]
    lines = [
        [row.case, ", ".join(filter(None, row[1:3])), *(_CELLS[name](row) for name in columns)]
        for row in rows
    ]
    return Table(["case", "method", *titles], lines)


def _reaches(row: Row) -> bool:
    return row.error is not None and row.error <= ACCURACY


def _quickest(rows: list[Row]) -> Row | None:
    """The quickest row that reaches the accuracy, or else the most accurate.

    `solve` is held to the tolerance that promises the accuracy, although a looser one often
    delivers it.
    """
    rows = [row for row in rows if row.method != OURS[0] or row.setting == f"tol {ACCURACY:g}"]
    if reaching := list(filter(_reaches, rows)):
        return min(reaching, key=lambda row: row.seconds)
    finite = [row for row in rows if row.error is not None and math.isfinite(row.error)]
    return min(finite, key=lambda row: row.error or 0.0, default=None)


def _time_to_accuracy(row: Row | None) -> str:
    if row is None:
        return ""
    time = duration(row.seconds)
    return time if _reaches(row) else f"only {_error(row.error)} in {time}"


def _distinct(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _rounded(number: float) -> str:
    return f"{number:,.0f}" if number >= 9.95 else f"{number:#.2g}"


def _ratio(one: float | None, other: float | None) -> str:
    return _rounded(one / other) if one and other else ""


def _error(error: float | None) -> str:
    return "" if error is None else f"{error:.1e}".replace("e-0", "e-") if error else "0"


def _memory(megabytes: float | None) -> str:
    return "" if megabytes is None else f"{megabytes:,.0f} MB"


_CELLS: dict[str, Callable[[Row], str]] = {
    "time": lambda row: duration(row.seconds),
    "error": lambda row: _error(row.error),
    "compile": lambda row: "" if row.compile_seconds is None else f"{row.compile_seconds:.1f} s",
    "memory": lambda row: _memory(row.megabytes),
    "evaluations": lambda row: "" if row.evaluations is None else str(row.evaluations),
}
