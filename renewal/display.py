"""Tables and figures, as every kind of result shows them. Matplotlib loads only to plot."""

import html
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from renewal.errors import InputError
from renewal.files import check_writable, written_whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["Table", "axes", "check_picture", "format_value", "label", "picture"]

_PICTURE_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff", "webp")
_MOST_DIGITS = 10


class Table(NamedTuple):
    """Cells of text under a header. `str` lays them out for a terminal."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            opening = f'<{tag} style="text-align: left">'
            return f"<tr>{''.join(f'{opening}{html.escape(c)}</{tag}>' for c in cells)}</tr>"

        body = "".join(row(cells, "td") for cells in self.rows)
        return f"<table><thead>{row(self.header, 'th')}</thead><tbody>{body}</tbody></table>"


def format_value(value: float, error: float = 0.0) -> str:
    """A number with the digits that its error supports, and one more."""
    value, error = float(value), float(error)
    if not (value and math.isfinite(value) and 0 < error < math.inf):
        return f"{value + 0.0:.{_MOST_DIGITS}g}"
    magnitude = math.floor(math.log10(abs(value)))
    digits = magnitude - math.floor(math.log10(error)) + 2
    whole_digits = magnitude + 1 if magnitude < _MOST_DIGITS else 0
    return f"{value:#.{min(max(digits, whole_digits, 2), _MOST_DIGITS)}g}".rstrip(".")


def label(name: str) -> str:
    """A key or the name of a result as words for an axis, with no markup left active."""
    words = name.replace("long_run", "long-run").replace("mttf", "mean time to failure")
    return words.replace("_", " ").replace(".", " ").replace("$", r"\$")


def axes(ax: "Axes | None" = None) -> "Axes":
    """The given axes, or those of a new pyplot figure. It needs no screen."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(6, 4), layout="constrained")[1]


def check_picture(path: str | Path, *, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse, before long work, a picture that could not be saved or is one of `inputs`."""
    check_writable(path, inputs=inputs)
    if Path(path).suffix[1:].lower() not in _PICTURE_FORMATS:
        endings = ", ".join(f".{ending}" for ending in _PICTURE_FORMATS)
        raise InputError(f"cannot write {path}: end the name of a picture with one of {endings}")


@contextmanager
def picture(path: str | Path, size: tuple[float, float] = (6, 4)) -> Iterator["Figure"]:
    """Give an empty figure of `size` inches, and save it whole if the block ends well."""
    from matplotlib.figure import Figure

    check_picture(path)
    figure = Figure(figsize=size, dpi=150, layout="constrained")
    yield figure
    with written_whole(path) as draft:
        figure.savefig(draft)
