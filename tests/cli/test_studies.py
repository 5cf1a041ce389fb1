import codecs
import math

import pytest

from renewal import InputError
from renewal.cli.studies import load_study
from renewal.cli.study_text import EXAMPLES
from renewal.models import MODEL_NAMES, model_class

TEXT = EXAMPLES["imperfect-repair"].read_text() + "# coût en €\n"


def model_of(source, *settings):
    return load_study(str(source), settings).model


@pytest.mark.parametrize("name", MODEL_NAMES)
def test_each_model_has_an_example(name):
    assert type(model_of(name)) is model_class(name)


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.upper().encode(),
        TEXT.replace("= 4 ", '= "4" ').encode(),
        TEXT.replace('"degradation"', "“degradation”").replace(" = ", "\u00a0= ").encode(),
    ],
    ids=[
        "bom",
        "utf-16",
        "big-endian",
        "no-mark",
        "cp1252",
        "crlf",
        "cr",
        "upper",
        "quoted",
        "typographic",
    ],
)
def test_files_as_people_save_them(tmp_path, data):
    (path := tmp_path / "study.toml").write_bytes(data)
    assert repr(model_of(path)) == repr(model_of("imperfect-repair"))


def test_a_file_wins_over_an_example_but_a_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "two-unit").write_text(TEXT)
    (tmp_path / "renewal-process").mkdir()
    assert model_of("two-unit").threshold == 4
    assert model_of("renewal-process").time == 2


def test_settings():
    model = model_of(
        "imperfect-repair",
        *("threshold=15", "failure_level = 20", "repair=AGE", "efficiency=.25", "time=[1, 2]"),
        *("wear.rate=none", "wear.scale=2"),
    )
    assert (model.threshold, model.repair, model.efficiency) == (15, "age", 0.25)
    assert model.time.tolist() == [1, 2]
    assert model.wear.inverse_scale == 0.5


@pytest.mark.parametrize("spelling", ["inf", '"inf"', "Infinity", '"INF"'])
def test_infinity(spelling):
    assert model_of("age-replacement", f"age={spelling}").age == math.inf


def test_laws_nest_in_lists_and_in_each_other():
    fixed = '{law="Fixed", value=3}'
    model = model_of(
        "sequential-checking",
        "inspection.1.value=7",
        f'inspection.0={{law="mixture", weights=[0.5, 0.5], components=[{fixed}, {fixed}]}}',
        f"maintenance=[{', '.join(['[' + ', '.join([fixed] * 4) + ']'] * 2)}]",
    )
    assert model.inspection[1].value == 7
    assert model.inspection[0].components[1].value == 3
    assert model.maintenance[1][3].value == 3


@pytest.mark.parametrize(
    ("study", "setting", "message"),
    [
        ("imperfect-repair", "threshold=11", "threshold = 11.0 must not exceed"),
        ("imperfect-repair", "delay=-1", "delay = -1.0 must be"),
        ("imperfect-repair", "delay=nan", "delay = nan must be"),
        ("imperfect-repair", "delay=soon", "delay = 'soon' must be a number"),
        ("imperfect-repair", "delay=true", "delay = True must be a number"),
        ("imperfect-repair", "delay=2020-01-01", "delay = .* must be a number"),
        ("imperfect-repair", "threshold={a=1}", "threshold = .* must be a number"),
        ("imperfect-repair", "delay.a=1", "delay = 10 has no parts"),
        ("imperfect-repair", "delay=none", "delay is missing"),
        ("imperfect-repair", "delay", "KEY=VALUE"),
        ("imperfect-repair", "delay=", "KEY=VALUE"),
        ("imperfect-repair", "wear.scale=2", "wear.rate and scale"),
        ("imperfect-repair", "wear.shape=0", "wear.shape = 0.0 must be"),
        ("imperfect-repair", "wear=3", "wear = 3 must be"),
        ("imperfect-repair", "treshold=1", "Did you mean 'threshold'"),
        ("imperfect-repair", "wear.rat=1", "wear: unknown key 'rat'. Did you mean 'rate'"),
        ("imperfect-repair", "rate=1", "Did you mean 'wear.rate'"),
        ("imperfect-repair", "repair=ages", "unknown repair 'ages'. Did you mean 'age'"),
        ("imperfect-repair", "repair=[1]", "unknown repair"),
        ("imperfect-repair", "model=imperfect", "unknown model"),
        ("imperfect-repair", "model=none", "needs a line model"),
        ("imperfect-repair", "wear.fit=absent.json", "wear.fit: .*absent.json"),
        ("imperfect-repair", "wear.fit=3", "wear.fit = 3 must be"),
        ("renewal-process", "lifetime.law=weibul", "lifetime: unknown law .*'weibull'"),
        ("renewal-process", "lifetime.law=none", "lifetime.law is missing"),
        ("renewal-process", "lifetime.shape=-1", "lifetime.shape = -1.0"),
        ("renewal-process", "lifetime=gamma", "lifetime = 'gamma'"),
        ("sequential-checking", "inspection.9.value=1", "entries 0 to 3, not 9"),
        ("sequential-checking", "inspection.2.value=-1", "inspection.2.value = -1.0"),
    ],
)
def test_bad_values_name_their_key(study, setting, message):
    with pytest.raises(InputError, match=message):
        model_of(study, setting)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "needs a line model"),
        (b"threshold = 4,5\n", r"(?s)line 1.*threshold = 4,5.*with a point"),
        (b"\nrepair = age\n", r"(?s)line 2.*repair = age.*in quotes"),
        (b"time = [1,", r"time = \[1,"),
        (b"time = 1\nTime = 2", "twice"),
        (b"\x89PNG\r\n\x00\xff", "not valid TOML"),
        (b"time = " + b"[" * 5000, "study.toml"),
        (b"#" * 10_000_001, "size limit"),
    ],
    ids=range(8),
)
def test_broken_files(tmp_path, data, message):
    (path := tmp_path / "study.toml").write_bytes(data)
    with pytest.raises(InputError, match=message):
        model_of(path)


def test_a_missing_study_suggests_an_example():
    with pytest.raises(InputError, match=r"no such file.*Did you mean 'two-unit'"):
        model_of("two-units")


def test_a_setting_that_would_change_nothing_is_refused():
    with pytest.raises(InputError, match="threshold would change nothing"):
        load_study("usage", ["policy=ubm", "threshold=5"])
    for settings in (["policy=ubm"], ["policy=ubm", "threshold=none"]):
        assert load_study("usage", settings).model.policy == "ubm"
