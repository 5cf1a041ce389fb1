"""Every way of saving the same readings gives the same fit, or a message that names the cause."""

import datetime
import itertools
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from renewal import InputError
from renewal.models.fitting import fit
from renewal.models.fitting._falls import longest_rise
from renewal.models.fitting._options import Options
from renewal.models.fitting._reading._sources import gather

TIMES = np.array([0, 250, 600, 1000, 1250, 1900, 2500])
GAINS = np.random.default_rng(1).gamma(0.03 * np.diff(TIMES), 0.07, (5, 6))
LEVELS = np.round(np.c_[np.zeros(5), GAINS.cumsum(1)], 3)
NAMES = ["Pompe é", "B", "=C", "$D$", "E"]
CLEAN = fit(time=TIMES, level=LEVELS)

READINGS = [
    [name, time, level]
    for name, path in zip(NAMES, LEVELS.tolist(), strict=True)
    for time, level in zip(TIMES.tolist(), path, strict=True)
]
NUMBERED = [[NAMES.index(name) + 1, *rest] for name, *rest in READINGS]
IN_ROWS = [[name, *path] for name, path in zip(NAMES, LEVELS.tolist(), strict=True)]
IN_COLUMNS = [[time, *row] for time, row in zip(TIMES.tolist(), LEVELS.T.tolist(), strict=True)]
HEADER = ["unit", "time", "level"]

# The header row (of names or of times), if there is one, and the other rows.
TABLES = {
    "long": (HEADER, READINGS),
    "long, other words": (["Specimen ID", "Hours (h)", "crack_length"], NUMBERED),
    "long, unknown words": (["V1", "V2", "V3"], NUMBERED),
    "long, reversed": (HEADER[::-1], [row[::-1] for row in NUMBERED]),
    "long, no header": (None, READINGS),
    "long, numbers only": (None, NUMBERED),
    "long, more columns": (
        ["temperature", *HEADER, "remark"],
        [[20.5, *row, "ok"] for row in READINGS],
    ),
    "rows": (["unit", *TIMES.tolist()], IN_ROWS),
    "rows, blank corner": (["", *TIMES.tolist()], IN_ROWS),
    "rows, time in corner": (["hours", *TIMES.tolist()], IN_ROWS),
    "rows, numbered units": (
        ["unit", *TIMES.tolist()],
        [[101 + 2 * at, *row[1:]] for at, row in enumerate(IN_ROWS)],
    ),
    "rows, numbers only": (TIMES.tolist(), LEVELS.tolist()),
    "rows, worded times": (["unit", *(f"t={time}" for time in TIMES)], IN_ROWS),
    "columns": (["time", *NAMES], IN_COLUMNS),
    "columns, numbered units": (["time", 1, 2, 3, 4, 5], IN_COLUMNS),
    "columns, worded units": (["hours", *(f"Unit {n}" for n in range(5))], IN_COLUMNS),
    "columns, worded levels": (["t", *(f"wear_{n}" for n in "abcde")], IN_COLUMNS),
    "columns, units like times": (["time", *(f"T{n}" for n in range(5))], IN_COLUMNS),
    "columns, lettered units": (["t", *"AHNTZ"], IN_COLUMNS),
    "columns, unknown word": (["czas", *NAMES], IN_COLUMNS),
    "columns, numbers only": (None, IN_COLUMNS),
}


def text_of(header, rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in [header, *rows] if row)


def shuffled(rows):
    return [rows[at] for at in np.random.default_rng(0).permutation(len(rows))]


def with_row_numbers(header, rows, heading):
    return text_of(header and [heading, *header], [[at, *row] for at, row in enumerate(rows, 1)])


def with_decimal_commas(header, rows, separator):
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text_of(header, rows, separator))


SAVED = {
    "plain": text_of,
    "semicolons": lambda *table: text_of(*table, ";"),
    "decimal commas": lambda *table: with_decimal_commas(*table, ";"),
    "tabs and decimal commas": lambda *table: with_decimal_commas(*table, "\t"),
    "quoted decimal commas": lambda *table: re.sub(
        r"(\d+)\.(\d+)", r'"\1,\2"', text_of(*table, ", ")
    ),
    "byte-order mark": lambda *table: text_of(*table).encode("utf-8-sig"),
    "unicode text": lambda *table: text_of(*table, "\t").replace("\n", "\r\n").encode("utf-16"),
    "unmarked utf-16": lambda *table: text_of(*table).encode("utf-16-be"),
    "windows": lambda *table: text_of(*table).encode("cp1252"),
    "title": lambda *table: "Wear test 7, line 2\nExported,2024-05-06\n\n" + text_of(*table),
    "empty rows": lambda *table: text_of(*table).replace("\n", "\n\n,,\n"),
    "footer": lambda *table: text_of(*table) + "Total,9,9\nMeasured by the night shift\n",
    "capitals": lambda *table: text_of(*table).upper(),
    "shuffled": lambda header, rows: text_of(header, shuffled(rows)),
    "row numbers": lambda *table: with_row_numbers(*table, ""),
    "headed row numbers": lambda header, rows: with_row_numbers(header, shuffled(rows), "No."),
}


@pytest.fixture
def read(tmp_path):
    def fit_of(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return fit(path, **options)

    return fit_of


def assert_clean(fitted, per=1.0):
    assert (fitted.units, fitted.increments) == (5, 30)
    assert fitted["shape"].value == pytest.approx(CLEAN["shape"].value * per, rel=1e-9)
    assert fitted["rate"].value == pytest.approx(CLEAN["rate"].value, rel=1e-9)


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("saved", SAVED)
def test_saved_text(read, table, saved):
    assert_clean(read(SAVED[saved](*TABLES[table])))


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([cell.replace("=C", "C") if type(cell) is str else cell for cell in row])
    book.save(path)
    return path


@pytest.mark.parametrize("table", TABLES)
def test_workbook_and_frame(tmp_path, table):
    header, rows = TABLES[table]
    sheets = {"notes": [["Read me"]], "data": [["A title"], [], header or [], *rows]}
    assert_clean(fit(save_workbook(tmp_path / "data.xlsx", **sheets)))
    assert_clean(fit(pd.DataFrame(rows, columns=header)))


def test_frames_with_an_index():
    frame = pd.DataFrame(READINGS, columns=HEADER)
    wide = frame.pivot(index="time", columns="unit", values="level")
    indexed = frame.set_index(["unit", "time"])
    for form in (
        frame.sample(frac=1, random_state=0),
        indexed,
        wide,
        wide.T,
        frame.to_dict("list"),
    ):
        assert_clean(fit(form))
    assert_clean(timed := fit(pd.DataFrame(LEVELS, columns=TIMES)))
    assert "times in the header" in " ".join(timed.reading)
    assert_clean(fit(pd.DataFrame(LEVELS.T, index=TIMES)))
    assert_clean(fit(pd.DataFrame(LEVELS.T, index=TIMES, columns=NAMES)))
    assert_clean(fit(unit=frame.unit, time=frame.time, level=frame.level))


def test_two_sheets_of_data_need_a_choice(tmp_path):
    path = save_workbook(
        tmp_path / "two.xlsx", old=[HEADER, *READINGS[:9]], new=[HEADER, *READINGS]
    )
    with pytest.raises(InputError, match=r"old, new.*--sheet"):
        fit(path)
    assert_clean(fit(path, sheet="NEW"))


def date_at(days):
    return datetime.datetime(2011, 3, 5) + datetime.timedelta(days)


@pytest.mark.parametrize(
    "style",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y %H:%M", "%d-%b-%Y", "%B %d, %Y", "%Y%m%d"],
)
def test_dates(read, style):
    rows = [[name, f"{date_at(time):{style}}", level] for name, time, level in READINGS]
    dates = [f"{date_at(time):{style}}" for time in TIMES.tolist()]
    columns = [[date, *row[1:]] for date, row in zip(dates, IN_COLUMNS, strict=True)]
    assert_clean(read(text_of(["unit", "date", "level"], rows, ";")))
    assert_clean(read(text_of(None, rows, ";"), time_unit="weeks"), per=7)
    assert_clean(read(text_of(["unit", *dates], IN_ROWS, ";")))
    assert_clean(read(text_of(["when", *NAMES], columns, ";")))


def test_typed_dates_and_durations(tmp_path):
    rows = [[name, date_at(time), level] for name, time, level in READINGS]
    frame = pd.DataFrame(rows, columns=HEADER)
    assert_clean(fit(save_workbook(tmp_path / "dates.xlsx", data=[HEADER, *rows])))
    assert_clean(fit(frame))
    assert_clean(fit(frame.assign(time=frame.time - frame.time.min()), time_unit="hours"), 1 / 24)
    assert_clean(fit(unit=frame.unit, time=frame.time, level=frame.level))


def test_dates_that_could_be_either_way_round(read):
    text = "date,level\n01/02/2024,0\n01/03/2024,1\n01/04/2024,3\n01/05/2024,3.5\n"
    with pytest.raises(InputError, match=r"row 2.*01/02/2024.*--dates"):
        read(text)
    for order, days in (("day-first", 90), ("month-first", 3)):
        wear = read(text, dates=order).wear
        assert wear.shape / wear.rate == pytest.approx(3.5 / days)


def test_marks_that_could_be_thousands(read):
    text = "time\tlevel\n0\t0\n1\t1,250\n2\t3,125\n3\t3,875\n"
    with pytest.raises(InputError, match=r"row 3.*1,250.*--decimal"):
        read(text)
    rates = [read(text, decimal=mark)["rate"].value for mark in ("comma", "point")]
    assert rates[0] == pytest.approx(1000 * rates[1])
    assert read(text.replace("\t", ";"))["rate"].value == rates[0]
    grouped = [
        [name, f"{time:,}".replace(",", "."), f"{x}".replace(".", ",")]
        for name, time, x in READINGS
    ]
    assert_clean(read(text_of(HEADER, grouped, ";")))


def test_a_table_that_rises_both_ways(read):
    text = ",1,2,3\n10,1.1,2.2,3.5\n20,2.3,3.9,4.1\n30,3.2,4.4,6.3\n40,4.9,5.1,7.2\n"
    with pytest.raises(InputError, match=r"first row or the first column.*--layout"):
        read(text)
    assert read(text, layout="rows").units == 4
    assert read(text, layout="columns").units == 3


def test_two_columns_for_one_role(read):
    text = text_of(["unit", "time", "wear", "depth"], [[*row, 2 * row[2]] for row in READINGS])
    with pytest.raises(InputError, match=r"'wear'.*'depth'.*--level"):
        read(text)
    assert_clean(read(text, level="WEAR"))
    assert_clean(read(text, unit=1, time="2", level=3))
    with pytest.raises(InputError, match="Did you mean 'wear'"):
        read(text, level="waer")


def test_names_stated_once_or_in_another_case(read):
    once = [[name if time == 0 else "", time, level] for name, time, level in READINGS]
    cased = [[name.lower() if time else name, time, level] for name, time, level in READINGS]
    assert_clean(read(text_of(HEADER, once)))
    assert_clean(read(text_of(HEADER, cased)))


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("pump,time,level", "A,0,0 A,1,1 A,2,3 B,3,4 B,4,4.5"),
        ("pump,time,level,unit", "A,0,0,mm A,1,1,mm A,2,3,mm B,3,4,mm B,4,4.5,mm"),
        ("unit,time,level", "NA,0,0 NA,1,1 NA,2,3 None,0,0 None,1,0.5"),
        ("unit,time,level", "Max,0,0 Max,1,1 Max,2,3 #2,0,0 #2,1,0.5"),
    ],
)
def test_units_are_told_apart(read, header, rows):
    expected = fit(unit=list("AAABB"), time=[0, 1, 2, 0, 1], level=[0, 1, 3, 0, 0.5])
    assert read("\n".join([header, *rows.split()]))["shape"] == expected["shape"]


def test_clock_times_beside_dates(read):
    text = "date,time,level\n24-01-01,10:00,0\n24-01-02,16:00,1\n24-01-03,4:00 AM,3\n"
    fitted = read(text, dates="year-first", time_unit="hours")
    assert fitted["shape"] == pytest.approx(fit(time=[0, 30, 42], level=[0, 1, 3])["shape"])


def test_a_mean_is_no_unit(read):
    rows = [[*row, np.mean(row[1:])] for row in IN_COLUMNS]
    fitted = read(text_of(["time", *NAMES, "Mean"], rows))
    assert_clean(fitted)
    assert "not used: column 7 'Mean'" in fitted.reading


def test_missing_readings_are_bridged_and_reported(read):
    fitted = read("unit,time,level\nA,0,0\nA,1,\nA,2,1.5\nA,3,n/a\nA,4,2\nA,5,3\nB,0,1\n")
    expected = fit(time=[0, 2, 4, 5], level=[0, 1.5, 2, 3])
    assert fitted["shape"] == expected["shape"]
    assert "bridged by their neighbours: 2 (unit 'A', row 3; unit 'A', row 5)" in repr(fitted)
    assert "no increment: 1 (unit 'B', row 8)" in repr(fitted)


@pytest.mark.parametrize(
    "rows",
    [
        "A,0,0,\nA,1,1,\nA,2,3,\nA,3,0.5,yes\nA,4,1,no",
        "A,0,0,\nA,1,1,\nA,2,3,\nA,2,0.5,x\nA,3,1,",
        "A,3,1,0\nA,2,0.5,1\nA,2,3,0\nA,1,1,0\nA,0,0,0",
        "A,0,0,\nA,1,1,\nA,2,3,\nA,3,,yes\nA,4,5,\nA,5,5.5,",
    ],
)
def test_marked_replacements(read, rows):
    expected = fit(unit=list("AAABB"), time=[0, 1, 2, 0, 1], level=[0, 1, 3, 0, 0.5])
    assert read("unit,time,level,replaced\n" + rows)["shape"] == expected["shape"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (" \n\n", "is empty"),
        ("unit,time,level\n", "no readings"),
        ("# Wear of 12 units , at 3 times\nunit,time,level\n", "no readings"),
        ("unit,time,level\nA,0,0\n", "no increment"),
        ("unit,time,level\nA,0,0\nA,1,2\n", "row 3.*single increment"),
        ("unit,time,level\nA,0,0\nA,1,2\nA,1,3\nA,2,4", "'A', row 4: the same time twice.*row 3"),
        ("time,A,B\n0,0,0\n1,2,1\n1,3,2\n2,4,4", "row 4.*the same time twice"),
        ("unit,0,1,1,2\nA,0,1,2,4\nB,0,2,3,7", "row 2, column 4: the same time twice"),
        (
            "T\n\nunit,time,level\nA,0,0\n\nA,1,worn\nA,2,3",
            "row 6, column 3: 'worn' is not a number",
        ),
        ("unit,time,level\nA,0,new\nA,1,1\nA,2,3\nA,3,4", "row 2, column 3: 'new'"),
        ("unit,time,level\nA,start,new\nA,1,1\nA,2,3\nA,3,4", "row 2, column 2: 'start'"),
        ("unit,time,level\nA,0,0\nA,1,1\nA,2,3\nA,end,worn", "row 5, column 2: 'end'"),
        ("A,0,new\nA,1,1.5\nA,2,3\nA,3,4", "row 1, column 3: 'new'"),
        ("unit,0,1,soon,3\nA,0,1,2,4\nB,0,2,3,7", "row 1, column 4: 'soon'"),
        ("unit,ca. 0,1,2,3\nA,0,1,2,4\nB,0,2,3,7", "row 1, column 2: 'ca. 0'"),
        ("0,1,2,3\n0,1,x,4\n0,2,3,7", "row 2, column 3: 'x'"),
        ("time,level\n0,0\n1,1_0\n2,30", "'1_0' is not a number"),
        ("time,level\n0,0\n1,inf\n2,3", "row 3: the level is infinite"),
        ("unit,time,level\nA,0,0\nA,,1\nA,2,3\nA,3,4", "row 3: the time is missing"),
        ("unit,time,level\nA,0,0\nA,1,1\n,2,3\nA,3,4", "row 4, column 1: the unit has no name"),
        ("date,level\n2024-01-30,0\n2024-02-30,1\n2024-03-30,3", "row 3.*not a date"),
        ("date,level\n2024-01-30,0\n2024-02-03,1\n2030,3", "row 4.*not a date"),
        ("time,level\n0,0\n1,0.1\n2,0.2\n3,0.3", "identical.*row 3 to row 5.*no variance"),
        ("time,level\n0,1\n1,1\n2,1", "every increment is 0"),
        ("time,level\n0,0\n1,0.1\n2,0.1\n3,0.3", "row 4: an increment of 0.*--resolution"),
        ("unit,time,level\nP,0,0\nP,1,0.2\nP,2,0.1", "'P', row 4.*'replaced'.*--decreases"),
        ("unit,time,level\nA,0,0\nA,1,1,5\nA,2,3\nA,3,7", "row 3, column 4.*decimal comma"),
        ("time;level\n0;0,5\n1;1.5\n2;3,5\n3;7,25", "row 3.*with --decimal comma"),
        ('unit,time,level\nA,0,0\nA,1,1\nA,2,3\n"B,0,0\nB,1,2', "row 5: a quote is left open"),
        ("A,B,C\n0,0,0\n1.2,1.1,0.7\n2.1,2.8,1.9\n3.7,3.1,2.2", "--time"),
        (",A,B\n0,0,0\n1,1.2,0.8\n2,1.9,2.2\n3,3.3,2.9", "--time"),
        ("unit,first,second,third\nA,0,1,3\nB,0,2,3\nC,0,1,4", "first row of times"),
        ("A,0,1.1,3\nB,0,2.4,3\nC,0,1.3,4", "first row of times"),
        ("date,level\n24-01-15,0\n24-02-20,1\n24-03-25,3", "(?s)row 2.*dates='year-first'"),
        ("time,level\n0,0\n1,1e300\n2,3e300", "row 3.*too large"),
        ("time,level\n0,0\n1,1e-200\n2,3e-200", "Rescale"),
        ("time,level,replaced\n0,0,\n1,1,maybe\n2,3,", "row 3, column 3: 'maybe'"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
        (bytes(range(1, 256)) * 4, "neither text nor"),
    ],
)
def test_bad_input(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(200_000_001)
    with pytest.raises(InputError, match="size limit of 200 MB"):
        fit(path)


def test_damaged_files_never_crash(read):
    rng = np.random.default_rng(0)
    scraps = ["", "x", ",", "\n", '"', ";", "#", "1e999", "-", "1/2/03", "time", " ", "0"]
    tables, refused = list(TABLES.values()), 0
    for trial in range(300):
        header, rows = tables[trial % len(tables)]
        parts = re.split("([,\n])", text_of(header, rows[: rng.integers(1, 9)]))
        for at in rng.integers(len(parts), size=rng.integers(4)):
            parts[at] = scraps[rng.integers(len(scraps))]
        try:
            assert read("".join(parts))["shape"].error > 0
        except InputError:
            refused += 1
    assert 30 < refused < 270


def workbook(tmp_path, header, rows):
    book = openpyxl.Workbook()
    for row in [header, *rows]:
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    return tmp_path / "data.xlsx"


@pytest.mark.parametrize(
    ("heading", "unit", "per"),
    [("hours", None, 1), ("Time (min)", None, 1 / 60), ("time", None, 24), ("hours", "days", 24)],
)
def test_durations_count_in_the_unit_of_their_heading(tmp_path, heading, unit, per):
    def span(hours):
        return datetime.timedelta(hours=hours)

    long = [[name, span(time), level] for name, time, level in READINGS]
    sources = [
        lambda: workbook(tmp_path, ["unit", heading, "level"], long),
        lambda: workbook(
            tmp_path, [heading, *NAMES[:2], *"CDE"], [[span(t), *r] for t, *r in IN_COLUMNS]
        ),
        lambda: pd.DataFrame(long, columns=["unit", heading, "level"]),
    ]
    long = [[name.lstrip("="), *rest] for name, *rest in long]
    for source in sources:
        fitted = fit(source(), time_unit=unit)
        assert fitted["shape"].value == pytest.approx(per * CLEAN["shape"].value)
        assert any(line.startswith("times are in") for line in fitted.reading)


@pytest.mark.parametrize(
    ("written", "hours"),
    [
        ("2024-03-31 08:00 UTC+02:00", 30),
        ("2024-03-31 08:00 GMT+1", 31),
        ("2024-03-31 08:00 utc-0330", 35.5),
        ("2024-03-31 08:00 (UTC+2)", 30),
        ("2024-03-31 08:00 GMT+0100 (CET)", 31),
        ("Sun Mar 31 2024 08:00:00 GMT+0200 (Central European Summer Time)", 30),
        ("2024-03-31 08:00 UTC", 32),
        ("03/30/2024 08:00:00.360000 PM", 20.0001),
    ],
)
def test_clock_times_and_their_offsets(read, written, hours):
    rows = [["2024-03-30", 0], [written, 1], ["2024-04-02", 2.5], ["2024-04-03", 2.7]]
    expected = fit(time=[0, hours, 72, 96], level=[0, 1, 2.5, 2.7])
    fitted = read(text_of(["date", "level"], rows), time_unit="hours")
    assert fitted["shape"].value == pytest.approx(expected["shape"].value, rel=1e-9)


@pytest.mark.parametrize("written", ["today", "now", "2024.5", "NaT"])
def test_what_only_a_parser_takes_for_a_date(read, written):
    rows = [["2024-03-30", 0], ["2024-04-01", 1], ["2024-04-02", 2.5], [written, 2.7]]
    with pytest.raises(InputError, match=f"row 5.*'{written}' is not a date"):
        read(text_of(["date", "level"], rows))


@pytest.mark.parametrize("where", [(9, 2), (9, 1), (9, 0), (slice(None), 2)], ids=str)
@pytest.mark.parametrize("header", [HEADER, ["V1", "V2", "V3"]])
def test_a_formula_with_no_stored_value_is_named(tmp_path, header, where):
    rows = np.array(NUMBERED, object)
    rows[where] = "=1+1"
    with pytest.raises(InputError, match=f"column {where[1] + 1}: 'formula with no stored"):
        fit(workbook(tmp_path, header, rows.tolist()))


def test_a_formula_beside_the_readings_needs_no_value(tmp_path):
    assert_clean(fit(workbook(tmp_path, [*HEADER, "twice"], [[*r, "=2*C2"] for r in NUMBERED])))


@pytest.mark.parametrize("names", [["pump"] * 5, ["pump", "Pump", "fan", "fan", "E"]])
def test_series_that_share_a_name_are_units(read, names):
    assert_clean(read(text_of(["hours", *names], IN_COLUMNS)))


def test_skipping_leaves_out_the_fewest_readings():
    fitted = fit(time=range(6), level=[0, 1.1, 21, 3.2, 4.0, 5.3], decreases="skip")
    assert fitted["rate"] == fit(time=[0, 1, 3, 4, 5], level=[0, 1.1, 3.2, 4.0, 5.3])["rate"]
    for levels in np.random.default_rng(0).integers(0, 6, (200, 7)):
        rising = (
            kept
            for kept in itertools.product([True, False], repeat=7)
            if np.all(np.diff(levels[list(kept)]) >= 0)
        )
        assert longest_rise(levels.tolist()) == list(max(rising, key=sum))


@pytest.mark.parametrize(("form", "per"), [("0.0%", 100), ('0.0"%"', 1)])
def test_per_cent_cells_are_read_as_they_show(tmp_path, form, per):
    book = openpyxl.Workbook()
    book.active.append(HEADER)
    for unit, time, level in NUMBERED:
        book.active.append([unit, time, level / per])
        book.active.cell(book.active.max_row, 3).number_format = form
    book.save(tmp_path / "data.xlsx")
    assert_clean(fit(tmp_path / "data.xlsx"))


def test_a_named_month_after_the_year(read):
    text = "date,level\n24-Jan-01,0\n24-Jan-11,1\n24-Feb-05,3\n"
    expected = fit(time=[0, 10, 35], level=[0, 1, 3])["shape"]
    assert read(text, dates="year-first")["shape"] == pytest.approx(expected)
    with pytest.raises(InputError, match="year-first"):
        read(text)
    by_day = "date,level\n01-Jan-24,0\n11-Jan-24,1\n05-Feb-24,3\n"
    assert read(by_day)["shape"] == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["timedelta64[h]", "timedelta64[ns]", "datetime64[h]"])
def test_masked_durations_and_dates(kind):
    times = np.array([0, 24, 30, 72, 96]).astype(kind.replace("ns", "h")).astype(kind)
    mask = [False, False, True, False, False]
    fitted = fit(time=np.ma.array(times, mask=mask), level=np.ma.array([0, 1, 9, 2, 4], mask=mask))
    assert fitted["shape"] == pytest.approx(fit(time=[0, 1, 3, 4], level=[0, 1, 2, 4])["shape"])


@pytest.mark.parametrize(
    ("encoding", "names"),
    [("cp1250", "Ś1 Ż1 ś2 Ť1 Ź1"), ("cp1251", "А Б В Г Д"), ("cp932", "ア ヂ イ ヅ ウ")],
)
def test_no_code_page_is_guessed_and_no_names_merge(tmp_path, encoding, names):
    rows = [[names.split()[unit - 1], *rest] for unit, *rest in NUMBERED]
    (path := tmp_path / "data.csv").write_bytes(text_of(HEADER, rows).encode(encoding))
    assert_clean(fit(path))
    assert gather(Options(path, encoding=encoding), []).names == names.split()


def test_a_code_page_is_asked_for_where_numbers_need_it(read):
    text = "time;level\n0;0\n900;0,5\n1\xa0500;2\n".encode("cp1252")
    with pytest.raises(InputError, match="encoding='cp1252'"):
        read(text)
    assert read(text, encoding="cp1252").increments == 2


@pytest.mark.parametrize(
    ("header", "time_unit", "expected"),
    [
        ("Hours,Wear (mm)", None, ("hours", "mm", 48)),
        ("time_h,wear_mm", "days", ("days", "mm", 2)),
        ("time,level", "weeks", ("weeks", None, 48)),
        ("Cycles,Loss [%]", None, ("cycles", "%", 48)),
        ("time (1000 h),level", None, ("1000 h", None, 48)),
    ],
)
def test_the_units_that_headings_name(header, time_unit, expected):
    data = dict(zip(header.split(","), [[0, 24, 48], [0, 1, 3]], strict=True))
    found = gather(Options(data, time_unit=time_unit), [])
    assert (found.time_unit, found.level_unit, found.time[-1]) == expected


def test_dates_share_one_clock():
    data = {"unit": list("AABB"), "date": ["2024-03-05", "2024-03-09", "2024-01-01", "2024-02-01"]}
    found = gather(Options(data | {"level": [0, 1, 0, 2]}), [])
    assert (found.origin, found.time_unit) == (datetime.datetime(2024, 1, 1), "days")
    assert found.time.tolist() == [64, 68, 0, 31]
