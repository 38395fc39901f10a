from datetime import timedelta

import pytest
from pydantic import Field

from calmonitor.config.base import Count, Duration, Names, Section, parse_count, parse_duration
from calmonitor.config.loading import load_yaml_settings
from calmonitor.config.tables import TableSettings
from calmonitor.errors import InputError


class Monitor(Section):
    classes: Names
    every: Count = Field(100, gt=0)
    rate: float = 0.5
    wait: Duration | None = None
    url: str | None = None
    strict: bool = False
    size: int | tuple[int, int] = 1
    table: TableSettings = TableSettings()


class Project(Section):
    monitors: dict[str, Monitor]


CLEAN = """monitors:
  pets:
    classes: [no, yes, 007, NA, 1.10, "null", 2026-01-01, café]
    every: 100,000  # predictions
    rate: 1e-5
    wait: 30d
    url:
    strict: yes
    table: {delimiter: tab, prob: p}
"""


def load(folder, content):
    path = folder / "calmonitor.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_yaml_settings(path, Project).monitors


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", " \t\n"),
        CLEAN.replace("  ", "\xa0\xa0", 3),
        f"---\n{CLEAN}---\n",
    ],
)
def test_the_file_as_people_save_it(tmp_path, content):
    assert load(tmp_path, content)["pets"] == Monitor(
        classes=("no", "yes", "007", "NA", "1.10", "null", "2026-01-01", "café"),
        every=100_000,
        rate=0.00001,
        wait=timedelta(days=30),
        strict=True,
        table=TableSettings(delimiter="\t", prob=["p"]),
    )


def test_anchors_share_settings(tmp_path):
    monitors = load(tmp_path, "monitors:\n  a: &usual {classes: x, every: 5}\n  b:\n    every: 6\n    <<: *usual\n")
    assert (monitors["b"].classes, monitors["b"].every) == (("x",), 6)


def test_environment_variables(tmp_path, monkeypatch):
    monkeypatch.setenv("PASSWORD", "a: b # ${c}")
    text = "monitors:\n  a:\n    classes: $${PASSWORD}\n    every: ${ABSENT_NUMBER:-7}\n    url: db://u:${PASSWORD}@h\n"
    monitor = load(tmp_path, text)["a"]
    assert (monitor.classes, monitor.every, monitor.url) == (("${PASSWORD}",), 7, "db://u:a: b # ${c}@h")


SECRET = "db://ann:hunter2@host"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"ulr: {SECRET}", "monitors.a.ulr: unknown setting. Did you mean `url`"),
        ("table: {Date-Order: dmy}", "monitors.a.table.Date-Order: .*`date_order`"),
        ("timezone: UTC", "another group"),
        ("zzz: 1", "The settings here are classes, every"),
        (f"url:{SECRET}\n    rate: 1", "not valid YAML"),
        (f"every: {SECRET}", "monitors.a.every: should be a whole number"),
        ("every: 0", "greater than 0"),
        ("every: 100.000", "thousands"),
        ("rate: 0,5", "decimal point"),
        ("size: [1, x]", r"monitors.a.size"),
        ("wait: 30", "with a unit"),
        ("table: {timezone: Mars}", "time zone"),
        ("table: {encoding: klingon}", "text encoding"),
        ("classes: [c]", "already set on line 3"),
        ("url: ${ABSENT_URL}", "ABSENT_URL is unset"),
        (f"url: “{SECRET}”", "curly quotes"),
        (f'url: "{SECRET}\\data"', "backslash"),
        (f"url: {SECRET}: x", "quotes around"),
        ("\turl: x", "not tabs"),
        ("url: &loop [*loop]", "nest"),
    ],
)
def test_errors_name_the_line_and_the_fix_but_no_secret(tmp_path, line, message):
    with pytest.raises(InputError, match=rf"calmonitor\.yaml, line [45]: .*{message}") as refusal:
        load(tmp_path, f"monitors:\n  a:\n    classes: [a, b]\n    {line}\n")
    assert "hunter2" not in str(refusal.value)


def test_all_errors_are_given_at_once(tmp_path):
    with pytest.raises(InputError, match=r"line 2: monitors.a.classes: is required\n.*line 3: monitors.a.strict"):
        load(tmp_path, "monitors:\n  a:\n    strict: maybe\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [("# nothing\n", "no settings"), ("- a\n", "name: value"), (CLEAN.encode("cp1252"), "line 3: .*UTF-8")],
)
def test_files_that_hold_no_settings(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, content)


def test_counts_and_durations():
    assert {parse_count(text) for text in ("100000", "100,000", "100_000", "100 000", "1e5", "1.0E+5")} == {100_000}
    assert {parse_duration(text) for text in ("90m", "1.5 hours", "1h 30min")} == {timedelta(minutes=90)}
    for text in ("1e-5", "1,5", "1e999999999", "nan"):
        with pytest.raises(ValueError, match="whole number"):
            parse_count(text)
    for text in ("1 fortnight", "-3d", "3d or so"):
        with pytest.raises(ValueError, match="unit"):
            parse_duration(text)
