"""The suite's reference values are what their programs compute."""

from renewal.validation.references._table import regenerated


def test_every_held_figure_is_regenerated():
    rows = list(regenerated())
    assert len(rows) == 30
    assert [row for row in rows if not row.agrees] == []
