import json
import os
import signal
import subprocess
import sys
import threading
import warnings

import pandas as pd
import pytest
from counterparts import wait_for

import hubsec
from hubsec.evaluation.contest import Contest
from hubsec.studies.run import load_study
from hubsec.studies.study import detector_of, environment_of

PLUGIN = """
import hubsec

class Mine(hubsec.Detector):
    def judge(self, evidence, memory):
        return evidence.shifts[:, 3, 0]
"""
STUDY = """format_version = 1
environments = ["env.toml"]
detectors = ["glr", "mine.py:Mine", { detector = "cusum", name = "slow", settings = { shift = 1.0 } }]
attacks = ["bias", "freeze"]
seeds = [0, 1, 2]
trials = 20
clean_days = 0.5
comparison_trials = [10, 30]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "env.toml").write_text(
        'format_version = 1\ncase = "single-hub"\ncalibration_days = 1\nfalse_alarms = "4/day"'
    )
    (folder / "mine.py").write_text(PLUGIN)
    (folder / "study.toml").write_text(STUDY)
    hubsec.run_study(folder / "study.toml", folder / "alone", workers=1)
    return folder


def tables(folder):
    return {path.name: path.read_text() for path in folder.glob("*.csv")}


def test_every_shipped_file_loads(root):
    for path in (root / "envs").glob("*.toml"):
        assert hubsec.load_environment(path).tested
    for path in (root / "models").glob("*.toml"):
        assert hubsec.make_detector(path).label == path.stem
    for path in (root / "experiments").glob("*.toml"):
        study = dict(load_study(path))
        assert all(
            detector_of(entry, path.parent)
            for key in ("detectors", "compared")
            for entry in study.get(key, ())
        )
        assert all(environment_of(name, path.parent) for name in study.get("environments", ()))


def test_a_study_writes_tables_a_report_and_its_record(folder):
    out = folder / "alone"
    results = pd.read_csv(out / "results.csv")
    assert (len(results), set(results["trials"])) == (3 * 6, {60})
    assert results["detector"].unique().tolist() == ["glr", "Mine", "slow"]
    assert set(pd.read_csv(out / "comparison.csv")["trials"]) == {10, 30}
    record = json.loads((out / "summary.json").read_text())
    assert (record["seeds"], record["versions"]["hubsec"]) == ([0, 1, 2], hubsec.__version__)
    assert (out / "report.html").read_text().count("<img") == 4


def test_a_killed_study_resumes_on_two_workers_to_the_same_tables(folder):
    out = folder / "killed"
    command = [
        sys.executable,
        "-m",
        "hubsec",
        "run",
        folder / "study.toml",
        "--out",
        out,
        "--workers",
        "2",
    ]
    with subprocess.Popen(command, start_new_session=True) as process:
        wait_for(lambda: len(list(out.glob("work/[0-9a-f]*"))) >= 2)
        os.killpg(process.pid, signal.SIGKILL)
    finished = {
        path: path.stat().st_mtime_ns
        for path in [*out.glob("work/[0-9a-f]*"), *out.glob("models/*/*.hubsec")]
    }
    subprocess.run(command, check=True)
    assert tables(out) == tables(folder / "alone")
    assert finished == {path: path.stat().st_mtime_ns for path in finished}


def test_killing_a_dask_worker_changes_no_result(folder):
    with warnings.catch_warnings(action="ignore"):
        from distributed import Client, LocalCluster

        out, killed = folder / "cluster", []
        with LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster:
            with Client(cluster) as client:
                victim = next(iter(client.run(os.getpid).values()))

            def kill():
                wait_for(lambda: any(out.glob("work/*")))
                os.kill(victim, signal.SIGKILL)
                killed.append(not (out / "results.csv").exists())

            (killer := threading.Thread(target=kill)).start()
            hubsec.run_study(folder / "study.toml", out, scheduler=cluster.scheduler_address)
            killer.join()
    assert killed == [True]
    assert tables(out) == tables(folder / "alone")


def test_the_paper_study(folder):
    (folder / "paper.toml").write_text(
        'format_version = 1\nkind = "paper"\nenvironment = "env.toml"\ncompared = ["chi2"]\ntrials = 5'
    )
    found = hubsec.run_study(folder / "paper.toml", folder / "paper", workers=1).tables
    assert found["defence"]["scenario"].tolist() == ["electric", "heat", "water", "heat-water"]
    assert (found["defence"]["recovered_share"] > 0.9).all()
    gas = found["attack_costs"].set_index(["scenario", "run"])["gas_supply"]["heat"]
    assert gas["normal"] == pytest.approx(gas["defended"], rel=1e-3)
    assert found["uncertainty"].set_index("party")["mean"]["total"] == pytest.approx(
        hubsec.solve_uncertain("single-hub").cost_mean
    )


def test_the_attacker_study_retrains_a_detector_that_learns(folder):
    effort = Contest(training_steps=512, search_iterations=3, episodes=10).model_dump(
        exclude_unset=True
    )
    lines = [
        'format_version = 1\nkind = "attackers"\nenvironment = "env.toml"\ndetectors = ["chi2", "sarsa"]\n[contest]'
    ]
    (folder / "attackers.toml").write_text(
        "\n".join(lines + [f"{key} = {value}" for key, value in effort.items()])
    )
    damage = hubsec.run_study(folder / "attackers.toml", folder / "attackers", workers=1).tables[
        "damage"
    ]
    assert damage.groupby("detector")["stage"].nunique().to_dict() == {"chi2": 1, "sarsa": 2}
    assert (damage["worst_unseen"] >= damage["mean_damage"]).all()
