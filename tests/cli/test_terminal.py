"""What a terminal of 80 columns shows, and what a pipe gets instead."""

import sys

import pytest

from renewal.cli import output
from renewal.display import Table

WIDE = Table(
    ["key", "a" * 30, "b" * 30, "95% interval", "c" * 30],
    [["first", "1", "2", "1.5 to 2.5", "3"], ["second", "4", "5", "4.5 to 5.5", "6"]],
)
NOTE = "give the option --varying-units " * 6


@pytest.fixture
def shown(capsys, monkeypatch):
    """The lines that a call prints to a terminal."""
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("TERM", "dumb")  # no styles

    def lines(call, *arguments):
        for stream in (sys.stdout, sys.stderr):
            monkeypatch.setattr(stream, "isatty", lambda: True)
        call(*arguments)
        found = "".join(capsys.readouterr()).splitlines()
        assert max(map(len, found)) <= 80
        return found

    return lines


def test_a_wide_table_comes_in_parts_that_repeat_its_keys(shown):
    rows = [line.split() for line in shown(output.print_table, WIDE) if line.startswith("second")]
    assert rows == [["second", "4", "5"], ["second", "4.5", "to", "5.5", "6"]]


def test_long_keys_get_a_line_of_their_own(shown):
    lines = shown(lambda: output.print_table(WIDE, keys=3))
    assert [line.split() for line in lines[4:]] == [["second", "4", "5"], ["4.5", "to", "5.5", "6"]]


def test_long_keys_leave_the_values_together(shown):
    table = Table(["k" * 60, "computed", "reference", "allowed"], [["case", "1", "2", "3"]])
    assert [line.split() for line in shown(output.print_table, table)[2:]] == [["case"], [*"123"]]


def test_sentences_break_between_words(shown):
    assert " ".join(shown(output.print_notes, [NOTE])).split() == ["note:", *NOTE.split()]
    cells = shown(output.print_table, Table(["name", "subject"], [["one", NOTE]]))[1:]
    assert " ".join(cells).split() == ["one", *NOTE.split()]


def test_a_pipe_gets_whole_lines(capsys):
    output.print_table(WIDE)
    output.print_text(NOTE)
    assert capsys.readouterr().out == f"{WIDE}\n{NOTE}\n"
