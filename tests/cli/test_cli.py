import json
import os
import re
import subprocess
import sys

import pandas as pd
import pytest
import typer

import hubsec
from hubsec.attacks.attack import KINDS
from hubsec.cli import GROUPS, app

HEAVY = {
    "pyomo",
    "highspy",
    "torch",
    "stable_baselines3",
    "sklearn",
    "numba",
    "pandas",
    "scipy",
    "matplotlib",
}
ROW = {
    "time_in_alarm",
    "detector",
    "attack",
    "strength",
    "precision",
    "recall",
    "f_score",
    "mean_delay_s",
    "false_alarms_per_day",
    "attack_success",
}


def test_help_imports_no_solver_or_learning_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "hubsec", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "dispatch" in done.stdout
    assert not HEAVY & set(re.findall(r"\| +(\w+)", done.stderr))


def test_every_public_name_resolves():
    assert [getattr(hubsec, name).__name__ for name in hubsec.__all__] == hubsec.__all__


def test_cases_and_dispatch(cli, tmp_path):
    assert {"single-hub", "smart-island"} <= set(cli("cases", "--json").json["cases"])
    assert cli("cases", "export", "single-hub", "--out", "my.toml").code == 0
    found = cli("dispatch", "my.toml", "--json", "--compare-link", "--out", "plan").json
    assert (found["status"], sum(found["cost"].values())) == (
        "optimal",
        pytest.approx(found["total_cost"]),
    )
    assert found["link"]["without_link"]["total"] > found["total_cost"]
    assert len(pd.read_csv(tmp_path / "plan" / "prices.csv")) == 24
    assert "17,524" in cli("dispatch", "my.toml").out
    assert cli("dispatch", "my.toml", "--method", "salp", "--json").json["saving_share"] > 0.9
    assert cli("dispatch", "my.toml", "--uncertainty", "ut", "--json").json["solves"] == 7
    two_days = cli("dispatch", "my.toml", "--hours", 48, "--window-h", 24, "--json").json
    assert two_days["total_cost"] == pytest.approx(2 * found["total_cost"])


def test_simulate_train_detect_defend_audit_and_evaluate(cli, tmp_path):
    (tmp_path / "env.toml").write_text(
        'format_version = 1\ncase = "single-hub"\ncalibration_days = 3'
    )
    for name in ("a.csv", "b.csv"):
        assert (
            cli("simulate", "single-hub", "--attack", "bursts", "--hours", 0.1, "--out", name).code
            == 0
        )
    assert (tmp_path / "a.csv").read_bytes() == (tmp_path / "b.csv").read_bytes()
    labels = pd.read_csv("a.csv")["label"]
    assert labels[labels == 1].index.tolist() == [*range(80, 100), *range(125, 147)]
    assert (
        cli("train", "--env", "env.toml", "--out", "m.hubsec", "--json").json["detector"] == "glr"
    )
    found = cli("detect", "m.hubsec", "a.csv", "--labels", "label", "--json").json
    assert (found["alarms"], found["metrics"]["attacks_caught"]) == (2, 2)
    defended = cli(
        "defend", "single-hub", "--attack", "heat-water", "--model", "m.hubsec", "--json"
    ).json
    assert (set(defended["cost"]), defended["recovered_share"] > 0.9) == (
        {"normal", "attacked", "defended"},
        True,
    )
    assert (
        "realised cost"
        in cli("defend", "single-hub", "--attack", "bias", "--model", "m.hubsec").out
    )
    assert set(cli("audit", "single-hub", "--json").json) >= {"security_index", "protect"}
    assert "hub.pump" in cli("audit", "single-hub").out
    quick = "--attacks", "bias", "--trials", 5, "--clean-days", 0.1
    rows = cli("evaluate", "env.toml", "--detectors", "m.hubsec,chi2", *quick, "--json").json[
        "results"
    ]
    assert (len(rows), set(rows[0]) >= ROW) == (6, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("dispatch gone.toml", "gone.toml: no such file"),
        ("dispatch single-hub --window-h 1.5", "whole number of 1 h steps"),
        ("dispatch single-hub --hours -1", "hours is -1"),
        ("cases export hub --out x.toml", 'unknown built-in case "hub"'),
        ("simulate single-hub --attack bais --out x.csv", 'did you mean "bias"'),
        ("simulate single-hub --out .", "it is a folder"),
        ("inspect gone.csv --tz Mars", "--tz is 'Mars'"),
        ("train --out m.hubsec", "an environment (--env), a file"),
        ("train --env single-hub --detector gl --out m.hubsec", 'did you mean "glr"'),
        ("train --env single-hub --detector gone:Thing --out m.hubsec", 'cannot import "gone"'),
        ("train --env single-hub --false-alarms never --out m.hubsec", "not a positive rate"),
        ("detect gone.hubsec x.csv", "gone.hubsec: no such file"),
        ("evaluate single-hub --detectors glr,glr", "two detectors are called"),
        ("run gone.toml --out x", "gone.toml: no such file"),
    ],
)
def test_bad_input_exits_2_with_one_line_and_writes_nothing(cli, tmp_path, arguments, message):
    done = cli(*arguments.split())
    done.refused(message)
    assert (done.err.count("\n"), list(tmp_path.iterdir())) == (1, [])


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "paho.mqtt.client", None)
    with pytest.raises(hubsec.InputError, match=re.escape('pip install "hubsec[mqtt]"')):
        hubsec.Mqtt("mqtt://127.0.0.1/topic")


def test_the_demo(cli, tmp_path):
    printed = cli("demo", "--out", "demo", "--json").json
    summary = json.loads((tmp_path / "demo" / "summary.json").read_text())
    normal, attacked, defended = (
        summary["cost"][run] for run in ("normal", "attacked", "defended")
    )
    assert printed == summary
    assert attacked - defended >= 0.9 * (attacked - normal) > 0
    assert all(set(row) >= ROW for row in summary["results"])
    means = {(row["plant"], row["detector"]): row for row in summary["overall"]}
    assert next(iter(means))[0] == "imperfect"
    success = {key: row["mean_attack_success"] for key, row in means.items()}
    assert success["ideal", "glr"] < success["imperfect", "glr"] < success["imperfect", "chi2"]
    assert means["imperfect", "glr"]["time_in_alarm"] < 0.005
    rows = {
        (r["attack"], r["strength"]): r
        for r in summary["plants"][: len(summary["plants"]) // 2]
        if r["detector"] == "glr"
    }
    assert {attack for attack, _ in rows} == set(KINDS)
    assert rows["bias", "strong"]["f_score"] >= 0.95
    assert min(rows["bias", "medium"]["f_score"], rows["stealthy", "strong"]["f_score"]) >= 0.8
    page = (tmp_path / "demo" / "report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 5
    assert "href=" not in page


def test_help_lists_every_command_once_and_cuts_no_line_off(cli):
    listed = " ".join(cli("--help").out.split())
    commands = typer.main.get_command(app).commands
    assert sorted(name for names in GROUPS.values() for name in names) == sorted(commands)
    for name, command in commands.items():
        assert f" {name} {command.help.splitlines()[0]}" in listed
        assert not re.search(r"[a-z]\.\.\.$", cli(name, "--help").out, re.MULTILINE)


def in_a_fresh_python(script, *arguments, **variables):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | variables, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


LOADED = """if True:
    import sys
    from hubsec.cli import app
    app(sys.argv[1:], standalone_mode=False)
    print(*sys.modules)
"""


def test_reading_a_small_file_loads_no_solver_and_no_learning_library(root):
    model, readings = (root / "tests/released/v1" / n for n in ("glr.hubsec", "readings.csv"))
    slow = {"pyomo", "highspy", "torch", "sklearn", "matplotlib", "scipy.stats", "scipy.signal"}
    assert slow & set(in_a_fresh_python(LOADED, "detect", model, readings).split()) == set()
    assert {*slow, "numba", "scipy"} & set(
        in_a_fresh_python(LOADED, "inspect", readings).split()
    ) == set()


def test_any_built_in_model_loads_with_nothing_imported_first(root):
    script = "import hubsec, sys; print(hubsec.Detector.load(sys.argv[1]).name)"
    assert in_a_fresh_python(script, root / "tests/released/v1/sarsa.hubsec") == "sarsa\n"


def test_loops_compile_where_no_cache_can_be_written():
    script = """if True:
        import numpy as np
        from numba.core import caching
        def refuse(self):
            raise PermissionError
        caching._CacheLocator.ensure_cache_path = refuse
        from hubsec.detectors.calibration import count_alarms
        import hubsec
        for name in hubsec.__all__:
            if name != "DetectionVecEnv":
                getattr(hubsec, name)
        print(count_alarms(np.array([0.0, 2.0, 0.0]), 1.0))
    """
    assert in_a_fresh_python(script) == "1\n"
