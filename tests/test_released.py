"""What earlier releases promised: their interface, and the files that they stored."""

import io
import json
import re
import shutil
import tomllib
import zipfile
from pathlib import Path

import interface
import numpy as np
import pandas as pd
import pytest

import hubsec
from hubsec.formats.archive import read_archive, write_archive
from hubsec.formats.fingerprint import fingerprint, lasting_fingerprint
from hubsec.planning.expansion.progress import Progress
from hubsec.studies.run import load_study

V1 = Path(__file__).parent / "released" / "v1"
EXPECTED = json.loads((V1 / "expected.json").read_text())


def test_nothing_public_is_gone_or_changed():
    pinned = {line for line in interface.pinned() if not line.startswith("json ")}
    current = interface.current()
    current |= {f"{line} required" for line in current}  # a key may become optional
    assert sorted(pinned - current) == []


def test_everything_public_is_pinned():
    assert sorted(interface.current() - interface.pinned()) == [], "run python tests/interface.py"


def test_the_architecture_lists_the_groups_that_are_enforced(root):
    settings = tomllib.loads((root / "pyproject.toml").read_text())
    layers = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    enforced = [set(re.findall(r"\w+", layer)) - {"catalogue"} for layer in reversed(layers)]
    groups = []
    for title, names in re.findall(
        r"^\|(.*?)\| (`.*?) \|", (root / "docs/architecture.md").read_text(), re.MULTILINE
    ):
        if title.strip():
            groups.append(set())
        groups[-1] |= set(re.findall(r"\w+", names))
    groups[3] |= groups.pop(4)  # planning stands beside evaluation and monitoring
    assert groups == enforced
    packages = {path.parent.name for path in root.glob("hubsec/*/__init__.py")}
    assert set.union(*groups) == packages
    assert {path.parent.name for path in root.glob("tests/*/test_*.py")} <= packages
    assert (root / "hubsec/py.typed").exists()


@pytest.mark.parametrize("name", EXPECTED["cases"])
def test_a_stored_case_keeps_every_value(name):
    def within(stored, found):
        if isinstance(stored, dict):
            return all(within(value, found[key]) for key, value in stored.items())
        if isinstance(stored, list):
            return all(within(*pair) for pair in zip(stored, found, strict=True))
        return stored == found

    case, stored = hubsec.load_case(V1 / name), tomllib.loads((V1 / name).read_text())
    assert stored.pop("format_version") == 1
    assert within(stored, case.model_dump())
    assert hubsec.solve_dispatch(case).total_cost == pytest.approx(
        EXPECTED["cases"][name], rel=1e-5
    )


@pytest.mark.parametrize("name", EXPECTED["models"])
def test_a_stored_model_gives_its_scores(name):
    readings = "simulated.csv" if name == "from-a-case" else "readings.csv"
    found, expected = hubsec.detect(V1 / f"{name}.hubsec", V1 / readings), EXPECTED["models"][name]
    assert found.score[::20].tolist() == pytest.approx(expected["scores"], rel=1e-3, abs=1e-3)
    assert found.threshold == expected["threshold"]


def test_a_stored_watch_goes_on_where_it_stopped(tmp_path):
    state = shutil.copy(V1 / "watch.state", tmp_path)
    feed = hubsec.Pipe(io.BytesIO((V1 / "readings.csv").read_bytes()))
    watcher = hubsec.Watcher(hubsec.load_detector(V1 / "glr.hubsec"), feed, state=state)
    assert [[event["event"], event["time"]] for event in watcher] == EXPECTED["watch"]


def test_a_watch_state_from_before_the_filter_could_recover_goes_on(tmp_path):
    detector, state = hubsec.load_detector(V1 / "from-a-case.hubsec"), tmp_path / "watch.state"
    lines = (V1 / "simulated.csv").read_bytes().splitlines(keepends=True)

    def watch(rows, state):
        return list(hubsec.Watcher(detector, hubsec.Pipe(io.BytesIO(b"".join(rows))), state=state))

    events = watch(lines[:50], state)
    with read_archive(state, "watch state") as stored:
        del stored["memory"]["model"]["stuck"]
    write_archive(state, "watch state", stored)
    assert events + watch(lines, state) == watch(lines, None) != []


@pytest.mark.usefixtures("short_data")
def test_a_stored_study_runs_with_its_environment_and_recipe(tmp_path):
    assert load_study(V1 / "study.toml").seeds == (3,)
    found = hubsec.run_study(V1 / "study.toml", tmp_path, workers=1).tables["results"]
    stored = pd.read_csv(V1 / "study/results.csv")
    assert set(stored.columns) <= set(found.columns)
    assert found["f_score"].tolist() == pytest.approx(stored["f_score"].tolist())
    summary = json.loads((V1 / "study/summary.json").read_text())
    assert summary.keys() <= json.loads((tmp_path / "summary.json").read_text()).keys()


def test_stored_work_opens():
    with read_archive(V1 / "study/task", "study task") as stored:
        assert stored["result"].keys() == set(EXPECTED["task"])
    progress = Progress.load(V1 / "expansion.checkpoint")
    assert [progress.lower, progress.upper] == EXPECTED["checkpoint"]
    assert progress.best.days.shape == (2, 2)


def test_a_released_checkpoint_is_still_found_by_its_case():
    case = hubsec.load_case(V1 / "expansion.toml")
    assert lasting_fingerprint(case) == "e16412933f8cd9070be1"
    assert fingerprint(case) != "e16412933f8cd9070be1"  # but a study's cached results are not


def test_a_released_checkpoint_resumes_under_the_name_that_it_was_given(tmp_path, caplog):
    shutil.copy(V1 / "expansion.checkpoint", tmp_path / "b3b2a0aab8337523c2be.checkpoint")
    with caplog.at_level("INFO", "hubsec"):
        plan = hubsec.expand(V1 / "expansion.toml", checkpoints=tmp_path, workers=1)
    lower, upper = EXPECTED["checkpoint"]
    assert "resuming after iteration" in caplog.text
    assert lower <= plan.summary()["total_cost"] <= upper * (1 + 1e-9)


def test_a_newer_archive_is_refused(tmp_path):
    with (
        zipfile.ZipFile(V1 / "glr.hubsec") as old,
        zipfile.ZipFile(tmp_path / "new.hubsec", "w") as new,
    ):
        new.writestr(
            "manifest.json",
            json.dumps(json.loads(old.read("manifest.json")) | {"format_version": 99}),
        )
    with pytest.raises(
        hubsec.InputError, match=r"new\.hubsec: .*format_version 99.*upgrade hubsec"
    ):
        hubsec.load_detector(tmp_path / "new.hubsec")


# Kinds of content that version 1 of the formats has gained since its first release.
ADDED = V1.with_name("v1-added")
EXPECTED_OF_ADDED = json.loads((ADDED / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED_OF_ADDED["models"])
def test_a_stored_model_of_a_later_kind_gives_its_scores(name):
    expected = EXPECTED_OF_ADDED["models"][name]
    found = hubsec.detect(ADDED / f"{name}.hubsec", ADDED / expected["readings"])
    assert found.score[::20].tolist() == pytest.approx(expected["scores"], rel=1e-3, abs=1e-3)
    assert found.threshold == expected["threshold"]


@pytest.mark.parametrize("name", ["detect.state", "watch.state"])
def test_a_stored_state_goes_on_as_an_unbroken_run(name, tmp_path):
    model, readings = ADDED / "physics.hubsec", ADDED / "hub.csv"
    with pytest.warns(hubsec.HubsecWarning, match="first 60 rows"):
        rest = hubsec.detect(model, readings, state=shutil.copy(ADDED / name, tmp_path))
    assert rest.score.tolist() == pytest.approx(hubsec.detect(model, readings).score[60:], rel=1e-3)


def test_a_stored_operator_gives_its_actions():
    operator = hubsec.load_operator(ADDED / "hub.operator")
    action = operator(np.full(len(operator.observation_names), 0.5))
    assert action.tolist() == pytest.approx(EXPECTED_OF_ADDED["operator"], abs=1e-3)
