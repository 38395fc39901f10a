import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from calmonitor.cli.app import app
from calmonitor.errors import InputError

OVERCONFIDENT = "Date,P,y,[red]site\n" + "13/09/2018,0.99,1,a\n14/09/2018,0.99,0,[/b]\n" * 50


def run(folder, text, *arguments):
    (folder / "table.csv").write_text(text)
    return CliRunner().invoke(app, ["check", str(folder / "table.csv"), *arguments], catch_exceptions=False)


def test_a_signal_comes_first_and_exits_with_3(tmp_path):
    result = run(tmp_path, OVERCONFIDENT)
    assert result.exit_code == 3
    assert result.stdout.startswith("Signal. The model is overconfident")
    assert "one per 100,000 predictions" in result.stdout


def test_json_has_the_promised_keys(tmp_path):
    text = '"win, home",draw,away,result\n0.5,0.3,0.2,draw\n0.1,0.3,0.6,\n'
    result = run(tmp_path, text, "--prob", '"win, home", draw, away', "--json")
    answer = json.loads(result.stdout)
    assert (result.exit_code, answer["signal"]) == (0, None)
    assert (answer["rows"], answer["used"], answer["skipped"]) == (2, 1, {"missing label": 1})
    assert answer["calibration"].keys() >= {"delta", "gamma", "lrt", "p_value"}


@pytest.mark.parametrize(("arguments", "flag"), [((), "--date-order to dmy"), (("--timezone", "Mars"), "--timezone: ")])
def test_messages_name_flags(tmp_path, arguments, flag):
    with pytest.raises(InputError, match=flag):
        run(tmp_path, "date,p,y\n01/02/2026,0.5,1\n", *arguments)


@pytest.mark.slow
def test_check_loads_no_heavy_library_and_leaves_only_its_report(tmp_path):
    (tmp_path / "table.csv").write_text(OVERCONFIDENT)
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "calmonitor",
        "check",
        "table.csv",
        "--json",
        "--report",
        "r.html",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, json.loads(done.stdout)["signal"]["time"]) == (3, "2018-09-14T00:00:00+00:00")
    assert "pyarrow" in loaded
    assert not loaded & {"torch", "mlflow", "prefect"}
    assert {path.name for path in tmp_path.iterdir()} == {"table.csv", "r.html"}
