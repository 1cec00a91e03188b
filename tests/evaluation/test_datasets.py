import json
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import hubsec
from hubsec.detectors.residuals import Observer
from hubsec.evaluation.datasets import write
from hubsec.formats.folders import writing_folder

pytestmark = pytest.mark.usefixtures("short_data")

KEYS = ["episode", "row"]
TIMING = {"max_onset_s": 400, "follow_s": 300}
# A generous budget, so that false alarms and early alarms occur.
COMMON = {"meters": {"sample_s": 10}, "trials": TIMING, "false_alarms": "60/day"}
SIZES = {"train_episodes": 12, "validation_episodes": 12, "train_days": 0.05}
TEST = {"attacks": ["bias", "replay", "stealthy"], "trials": 4, "clean_days": 1.3, "seed": 3}
TINY = dict.fromkeys(("trials", "train_episodes", "validation_episodes"), 1) | {"attacks": ["bias"]}
TINY |= dict.fromkeys(("clean_days", "train_days", "validation_days"), 0.02)
ENVIRONMENTS = {
    "ideal": {"case": "single-hub", "calibration_days": 1.2},
    "imperfect": {
        "case": "single-hub",
        "differences": {"gain": 0.01, "gaps": 0.01, "daily_demand": 0.05, "history_days": 1},
    },
    "ac": {"case": "ieee14", "physics": "ac", "calibration_days": 0.1},
    "random walk": {
        "case": "ieee14",
        "calibration_days": 0.1,
        "random_walk": {"state_variance": 1e-4, "meter_variance": 2e-4, "injections": ["2"]},
        "trials": {"onset_rate": [0.02, 0.1], "follow_s": 300},
    },
}


def table(folder, name):
    return pd.read_parquet(Path(folder) / f"{name}.parquet")


def detected(detector, readings):
    """What a user would do: start afresh in each episode."""
    found = []
    for _, rows in readings.groupby("episode"):
        alarms = detector.detect(rows.drop(columns=KEYS).set_index("time")).to_frame()
        found.append(alarms.assign(**{key: rows[key].to_numpy() for key in KEYS}))
    return pd.concat(found, ignore_index=True)


class Written:
    def __init__(self, name, folder):
        self.folder, self.test = folder, TEST
        if name != "ideal":
            self.test = TEST | {"trials": 3, "clean_days": 0.05, "strengths": ["medium"]}
        self.environment = environment = hubsec.Environment(**COMMON | ENVIRONMENTS[name])
        days = 0.1 if environment.differences else environment.calibration_days
        self.manifest = hubsec.write_dataset(
            environment, folder, validation_days=days, **SIZES, **self.test
        )
        self.detector = hubsec.make_detector("glr").fit(environment, seed=TEST["seed"])
        self.alarms = detected(self.detector, table(folder, "test/readings"))
        self.expected = hubsec.evaluate(environment, [self.detector], **self.test)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    made = {}

    def get(name):
        if name not in made:
            with warnings.catch_warnings(action="ignore", category=hubsec.HubsecWarning):
                made[name] = Written(name, tmp_path_factory.mktemp("data"))
        return made[name]

    return get


@pytest.fixture
def ideal(written):
    return written("ideal")


@pytest.fixture(scope="module")
def quick_hub():
    return hubsec.Environment(case="single-hub", training_attacks=[{"kind": "bias"}], **COMMON)


@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_a_detectors_alarms_on_the_files_give_its_row_of_evaluate(name, written, cli):
    data = written(name)
    data.alarms.sample(frac=1, random_state=0).to_parquet("glr.parquet")
    expected = data.expected.results
    flags = cli("score", data.folder, "glr.parquet", "--json").json["results"]
    scores = hubsec.score_dataset(data.folder, "glr.parquet", threshold=data.detector.threshold)
    pd.testing.assert_frame_equal(pd.DataFrame(flags), expected)
    pd.testing.assert_frame_equal(scores.results, expected)
    assert expected["located"].max() > 0


def test_scores_get_the_threshold_that_hubsec_would_set(ideal):
    validation = detected(ideal.detector, table(ideal.folder, "validation/readings"))
    scores = pd.concat([ideal.alarms, validation]).drop(columns="alarm")
    found = hubsec.score_dataset(ideal.folder, scores, name="glr")
    assert found.threshold == pytest.approx(ideal.detector.threshold, rel=1e-4)
    for name in ("results", "survival"):
        pd.testing.assert_frame_equal(getattr(found, name), getattr(ideal.expected, name))
    # A threshold is one of the clean scores, which single precision moves a little.
    pd.testing.assert_frame_equal(found.tradeoff, ideal.expected.tradeoff, rtol=0.01)
    assert found.results["false_alarms_per_day"].min() > 0
    assert found.tradeoff["precision"].min() < 1
    stricter = hubsec.score_dataset(ideal.folder, scores, false_alarms="6/day")
    assert stricter.threshold == pytest.approx(ideal.detector.calibration.threshold(6), rel=1e-4)
    own = hubsec.score_dataset(ideal.folder, scores, split="validation").results
    assert (len(own), own["in_training"].all()) == (12, True)
    assert 45 < own["false_alarms_per_day"][0] <= 60


def test_alarms_that_are_made_from_the_answers(ideal):
    truth = table(ideal.folder, "test-labels/episodes")
    rows = ideal.alarms[KEYS].merge(truth, on="episode")
    age = (rows["row"] - rows["onset_row"]).astype(float)
    clean = rows["kind"] == "none"
    # Warm-up and filler do not count; each attack-free episode gets two alarms of three rows.
    rows["alarm"] = (
        (age == 4) | (~clean & (rows["row"] < 64)) | (clean & rows["row"].isin([0, 1, 2, 4, 5, 6]))
    )
    results = hubsec.score_dataset(ideal.folder, rows[[*KEYS, "alarm"]]).results
    assert set(zip(results["f_score"], results["mean_delay_s"], strict=True)) == {(1, 40)}
    assert results["false_alarms_per_day"][0] == pytest.approx(2 * 2 / 1.3)
    assert results["time_in_alarm"][0] == pytest.approx(2 * 6 / (1.3 * 8640))
    assert results["located"].isna().all()
    for late, column, value in ((30, "attack_success", 1), (-1, "precision", 0)):
        rows["alarm"] = (age == late) | (age == 30)
        found = hubsec.score_dataset(ideal.folder, rows[[*KEYS, "alarm"]]).results
        assert found[column].median() == value


@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_the_tables_agree_with_each_other(name, written):
    data = written(name)
    meters, nodes, edges, columns = (
        table(data.folder, f"network/{each}")
        for each in ("meters", "nodes", "edges", "residual_columns")
    )
    names = meters["meter"].tolist()
    for split, answers in (
        ("train", "train"),
        ("validation", "validation"),
        ("test", "test-labels"),
    ):
        readings, residuals = (
            table(data.folder, f"{split}/{each}") for each in ("readings", "residuals")
        )
        labels, episodes = (
            table(data.folder, f"{answers}/{each}") for each in ("labels", "episodes")
        )
        assert readings[KEYS].equals(residuals[KEYS]) and readings[KEYS].equals(labels[KEYS])
        assert (list(readings)[3:], list(labels)[3:], list(residuals)[2:]) == (
            names,
            names,
            list(columns["column"]),
        )
        assert data.manifest[split]["rows"] == len(readings) == episodes["rows"].sum()
        onsets = labels.merge(episodes, on="episode")["onset_row"]
        assert labels["attacked"].tolist() == (labels["row"] >= onsets).fillna(False).tolist()
        assert not labels.loc[~labels["attacked"], names].any(axis=None)
        hit = labels.groupby("episode")[names].any()
        assert [list(hit.columns[row]) for row in hit.to_numpy()] == [
            list(m) for m in episodes["meters"]
        ]
        first = readings[readings["episode"] == episodes["episode"][0]].drop(columns=KEYS)
        stream = hubsec.Stream.from_frame(first.set_index("time")).select(
            data.detector.model.channels
        )
        again = Observer(data.detector.model).observe(stream).residuals
        np.testing.assert_allclose(residuals.iloc[: len(first), 2:], again, atol=1 / 32 + 1e-4)
    assert nodes["node"].is_unique
    assert nodes["node"][meters["node_index"]].tolist() == meters["node"].tolist()
    placed = meters.dropna(subset="edge_index")
    ends = edges.loc[placed["edge_index"], ["source", "target"]].to_numpy()
    assert (ends == placed["node"].to_numpy()[:, None]).any(axis=1).all()
    graph = coo_array(
        (np.ones(len(edges)), (edges["source_index"], edges["target_index"])), (len(nodes),) * 2
    )
    assert connected_components(graph, directed=False)[0] == 1


def test_the_graph_balances_the_readings(written):
    """Kirchhoff's current law, from the files alone."""
    folder = written("ac").folder
    edges, meters = table(folder, "network/edges"), table(folder, "network/meters")
    lines = edges[edges["kind"] == "line"].set_index("name")
    assert (len(lines), lines["reactance_pu"]["1-2"]) == (20, pytest.approx(0.05917))
    assert meters.set_index("meter")["node"][["line.4-7.reactive", "9.voltage"]].tolist() == [
        "4",
        "9",
    ]
    folder = written("ideal").folder
    edges, meters = table(folder, "network/edges"), table(folder, "network/meters")
    # A pump has one water meter for its two ends, so the buses before the pumps are left out.
    flows = meters[(meters["kind"] != "level") & ~meters["node"].isin(["mains", "hub.desalinated"])]
    inward = edges["target"][flows["edge_index"]].to_numpy() == flows["node"].to_numpy()
    means = table(folder, "train/readings").tail(300)[flows["meter"]].mean() * np.where(
        inward, 1, -1
    )
    by_bus = means.groupby(flows["node"].to_numpy())
    assert (by_bus.sum().abs() < 0.01 * by_bus.agg(lambda flow: flow.abs().sum()) + 0.02).all()


def test_a_label_marks_just_the_readings_that_were_changed(ideal):
    """Two attacks of one trial falsify the same honest readings."""
    truth = table(ideal.folder, "test-labels/episodes").query("kind == 'bias'")
    pair = truth["episode"][truth["trial"] == 0][:2]
    readings, labels = (
        table(ideal.folder, name).set_index(KEYS)
        for name in ("test/readings", "test-labels/labels")
    )
    one, other = (readings.loc[each].drop(columns="time") for each in pair)
    marked = [labels.loc[each].drop(columns="attacked") for each in pair]
    assert (one != other).equals(marked[0] | marked[1])
    assert marked[0].any(axis=None)


def test_nothing_but_the_readings_tells_the_answers(written):
    folder = written("ideal").folder
    assert list(table(folder, "test/episodes")) == ["episode", "start", "rows"]
    for answers in ("train", "test-labels"):
        truth = table(folder, f"{answers}/episodes").query("kind != 'none'")
        assert truth["rows"].nunique() == 1 < truth["onset_row"].nunique()
    assert truth.groupby("trial")["attack_index"].agg(tuple).nunique() == 4
    walk = written("random walk").folder
    truth = table(walk, "test-labels/episodes").query("kind == 'bias'")
    assert (truth["rows"] - truth["onset_row"]).nunique() > 1
    readings = table(walk, "test/readings").set_index(KEYS).drop(columns="time")
    for episode in truth.itertuples():  # no jump shows where the filler begins
        steps = readings.loc[episode.episode].diff().abs().sum(axis=1)
        assert steps[episode.onset_row + 30] < 1.2 * steps.drop(episode.onset_row + 30).max()


def test_the_splits_are_disjoint(written):
    for name in ("ideal", "imperfect"):
        splits = [
            table(written(name).folder, f"{s}/readings") for s in ("test", "validation", "train")
        ]
        rows = pd.concat(each.iloc[:, 3:].drop_duplicates() for each in splits)
        assert not rows.duplicated().any()
    days = [each["time"].dt.date for each in splits]
    assert days[0].max() < days[1].min() and days[1].max() < days[2].min()
    assert set(table(written("ideal").folder, "train/episodes")["kind"]) == {
        "bias",
        "scaling",
        "ramp",
        "noise",
        "none",
    }


def test_the_network_is_the_nominal_one(written):
    for name in ("meters", "nodes", "edges"):
        ideal, imperfect = (
            table(written(each).folder, f"network/{name}") for each in ("ideal", "imperfect")
        )
        pd.testing.assert_frame_equal(ideal, imperfect)


def contents(folder):
    return {
        p.relative_to(folder).as_posix(): p.read_bytes()
        for p in Path(folder).rglob("*")
        if p.is_file()
    }


def test_a_seed_fixes_the_files_and_only_they_are_replaced(quick_hub, tmp_path, cli):
    hubsec.write_dataset(quick_hub, "a", **TINY)
    first = contents("a")
    Path("a/test/notes.txt").write_text("mine")
    hubsec.write_dataset(quick_hub, "a", seed=1, **TINY)
    assert contents("a")["test/readings.parquet"] != first["test/readings.parquet"]
    table("a", "test/readings")[KEYS].assign(alarm=0).to_csv("other.csv")
    hubsec.write_dataset(quick_hub, "a", **TINY)
    assert contents("a") == first | {"test/notes.txt": b"mine"}
    cli("score", "a", "other.csv").refused("other.csv: line 2", "belongs to data set")
    Path("a/README.md").write_text("my own words")
    with pytest.raises(hubsec.InputError, match=r"README\.md: is in the way"):
        hubsec.write_dataset(quick_hub, "a", **TINY)
    assert Path("a/README.md").read_text() == "my own words"


def test_an_interrupt_leaves_things_as_they_were(quick_hub, tmp_path, monkeypatch):
    hubsec.write_dataset(quick_hub, tmp_path / "old", **TINY)
    before = contents(tmp_path), sorted(tmp_path.rglob("*"))

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(write, "data_card", interrupt)
    for name in ("old", "new"):
        with pytest.raises(KeyboardInterrupt):
            hubsec.write_dataset(quick_hub, tmp_path / name, seed=1, **TINY)
    assert (contents(tmp_path), sorted(tmp_path.rglob("*"))) == before


def test_an_interrupt_between_two_moves_lets_them_finish(tmp_path, monkeypatch):
    replace = Path.replace

    def once(path, target):
        monkeypatch.undo()
        replace(path, target)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), writing_folder(tmp_path, ["a", "b/c"], {}) as folder:
        for name in ("a", "b/c"):
            (folder / name).write_text(name)
        monkeypatch.setattr(Path, "replace", once)
    assert contents(tmp_path) == {"a": b"a", "b/c": b"b/c"}


def test_the_command_and_its_card(cli):
    Path("env.toml").write_text(
        'format_version = 1\ncase = "single-hub"\nname = "<b>[x](y)"\n[meters]\nsample_s = 60'
    )
    sizes = [
        "--attacks",
        "bias,freeze",
        "--trials",
        2,
        "--train-episodes",
        13,
        "--validation-episodes",
        1,
    ]
    found = cli("dataset", "env.toml", "--out", "deep/data", *sizes, "--json").json
    assert found == json.loads(Path("deep/data/manifest.json").read_text()) | {"out": "deep/data"}
    assert {*found["files"], "manifest.json"} == contents("deep/data").keys()
    card = Path("deep/data/README.md").read_text()
    assert card.startswith(r"# False data injection on \<b\>\[x\]\(y\)")
    assert f"| train | 24 | 1 | 1 | {len(table('deep/data', 'train/labels')):,} |" in card
    assert "| freeze | weak, medium, strong | 0 | 0 | 6 |" in card
    table("deep/data", "test/readings")[KEYS].assign(alarm=True).to_csv("always.csv")
    assert "always" in cli("score", "deep/data", "always.csv", "--out", "tables").out
    assert pd.read_csv("tables/results.csv")["time_in_alarm"].tolist() == [1] * 6
    cli("dataset", "env.toml", "--out", "always.csv").refused("is a file")
    cli("dataset", "env.toml", "--out", "x", "--clean-days", "nan").refused("clean_days is nan")
    cli("dataset", "env.toml", "--out", "x", "--attacks", "bais").refused('did you mean "bias"')
    assert not Path("x").exists()


def test_other_spellings_of_a_file_give_the_same_scores(ideal, cli):
    frame = ideal.alarms[[*KEYS, "score", "suspects"]]
    text = frame.rename(columns=str.title).to_csv(
        sep=";", decimal=",", index=False, lineterminator="\r\n"
    )
    Path("excel.csv").write_text(f"My alarms\r\n\r\n{text};;;\r\n", encoding="utf-16", newline="")
    frame[:5000].to_parquet("one.parquet")
    frame[5000:].to_csv("two.csv.gz", compression={"method": "gzip", "compresslevel": 1})
    ideal.alarms.astype({"alarm": bool}).to_csv("flags.csv")
    limit = ["--threshold", repr(ideal.detector.threshold)]
    for files in (["excel.csv", *limit], ["one.parquet", "two.csv.gz", *limit], ["flags.csv"]):
        found = cli("score", ideal.folder, *files, "--name", "glr", "--json").json
        pd.testing.assert_frame_equal(pd.DataFrame(found["results"]), ideal.expected.results)


def changed(column, value):
    def change(frame):
        frame = frame.astype({column: object})
        frame.loc[7, column] = value
        return frame

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.drop([7, 9]), "lacks 2 rows, from row 7 of episode test-"),
        (lambda f: f[f["alarm"] > 0], "every row needs an alarm of 0 or 1"),
        (lambda f: pd.concat([f[7:8], f]), 'row is "7", which episode test-'),
        (lambda f: f.assign(row=f["row"] + 1), "rows count from 0 to 133"),
        (lambda f: f.drop(columns="row"), 'has no column "row"'),
        (lambda f: f[KEYS], 'has no column "alarm" or "score"'),
        (lambda f: f.drop(columns="alarm"), "threshold is set on the validation set"),
        (lambda f: f.assign(Alarm=1), 'has two columns "alarm"'),
        (changed("episode", "7"), 'line 9: episode is "7", which is no episode'),
        (changed("row", 7.5), 'line 9: row is "7.5"'),
        (changed("row", None), "line 9: row is empty or NaN"),
        (changed("alarm", None), "line 9: alarm is empty or NaN"),
        (changed("alarm", 0.3), 'belong in a column "score"'),
        (changed("alarm", -1), "in scikit-learn, -1 is the alarm"),
        (changed("suspects", "hub.heat_demnd"), 'did you mean "hub.heat_demand"'),
        (lambda f: changed("score", np.inf)(f).drop(columns="alarm"), 'line 9: score is "inf"'),
        (lambda f: changed("score", "1,234")(f).drop(columns="alarm"), "use one decimal mark"),
    ],
)
def test_faulty_alarms_are_refused_with_the_place(ideal, tmp_path, change, message):
    frame = change(ideal.alarms.drop(columns="time"))
    # All but the missing rows are found within the first lines.
    whole = message.startswith(("lacks", "threshold"))
    (frame if whole else frame[:300]).to_csv(tmp_path / "alarms.csv", index=False)
    with pytest.raises(hubsec.InputError, match=rf"alarms\.csv: .*{re.escape(message)}"):
        hubsec.score_dataset(ideal.folder, tmp_path / "alarms.csv")


def test_faulty_frames_files_and_folders_are_refused(ideal, written, cli):
    scores = ideal.alarms[[*KEYS, "score"]].copy()
    scores.loc[7, "score"] = np.nan
    with pytest.raises(hubsec.InputError, match="record 8: score is empty or NaN"):
        hubsec.score_dataset(ideal.folder, scores.set_index(KEYS), threshold=1)
    Path("commas.csv").write_text(f"episode,row,score\n{scores['episode'][0]},0,3,14\n")
    cli("score", ideal.folder, "commas.csv").refused("line 2: has more cells than the header")
    cli("score", ideal.folder, "gone.csv").refused("gone.csv: no such file")
    cli("score", ".", "commas.csv").refused("has no manifest.json")
    shutil.copytree(ideal.folder, "mixed")
    shutil.copy(written("imperfect").folder / "test-labels/episodes.parquet", "mixed/test-labels")
    cli("score", "mixed", "commas.csv").refused("episodes.parquet: is not the file that")
    Path("mixed/manifest.json").write_text(json.dumps(ideal.manifest | {"format_version": 2}))
    cli("score", "mixed", "commas.csv").refused("upgrade hubsec")
