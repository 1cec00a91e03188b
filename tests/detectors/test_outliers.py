import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import skops.io
from samples import pump_station
from sklearn.covariance import EllipticEnvelope
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.linear_model import SGDOneClassSVM
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import LocalOutlierFactor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import OneClassSVM

import hubsec
from hubsec.detectors.residuals import Observer
from hubsec.detectors.rules.isolation import Forest
from hubsec.detectors.training import HistoryTraining
from hubsec.formats.archive import read_archive, write_archive

pytestmark = pytest.mark.usefixtures("short_data")


@pytest.fixture(scope="module")
def training():
    return HistoryTraining(hubsec.Stream.from_frame(pump_station(1500)))


@pytest.fixture(scope="module")
def later():
    frame = pump_station(1700)[1500:].copy()
    frame.iloc[100:160, 3] += 1.5
    return frame


def stored(estimator, training, path):
    hubsec.make_detector(estimator, rows=300).fit(training).save(path)
    with read_archive(path, "model") as content:
        return content


@pytest.mark.parametrize(
    "settings",
    [{}, {"max_features": 0.4}, {"bootstrap": True, "max_samples": 3}, {"max_samples": 1}],
)
def test_the_arrays_score_as_scikit_learn_does(settings):
    seen, fresh = np.random.default_rng(0).standard_t(3, (2, 400, 7))
    fitted = IsolationForest(n_estimators=8, random_state=0, **settings).fit(seen)
    forest = Forest.restore(Forest.of(fitted)._asdict())
    np.testing.assert_allclose(forest.scores(fresh), -fitted.score_samples(fresh), rtol=1e-12)


def test_the_shipped_recipe_is_saved_and_scores_the_same_everywhere(cli, root, later):
    recipe = shutil.copy(root / "models/isolation-forest.toml", ".")
    pump_station(1500).to_csv("history.csv")
    later.to_csv("later.csv")
    assert cli("train", "--data", "history.csv", "--recipe", recipe, "--out", "m.hubsec").code == 0
    expected = hubsec.train(recipe, data="history.csv").score(later)
    assert cli("detect", "m.hubsec", "later.csv", "--out", "alarms.csv").code == 0
    np.testing.assert_allclose(pd.read_csv("alarms.csv")["score"], expected, rtol=1e-9)
    loaded = hubsec.load_detector("m.hubsec")
    one_by_one = [loaded.update(*row).score for row in later[:30].iterrows()]
    np.testing.assert_allclose(one_by_one, expected[:30], rtol=1e-9)
    assert cli("update", "m.hubsec", "later.csv", "--out", "new.hubsec").code == 0
    assert hubsec.load_detector("new.hubsec").calibration.days > loaded.calibration.days


@pytest.mark.parametrize(
    "estimator",
    [
        EllipticEnvelope(),
        OneClassSVM(),
        SGDOneClassSVM(),
        LocalOutlierFactor(novelty=True),
        GaussianMixture(2),
        make_pipeline(StandardScaler(), "passthrough", PCA(5), IsolationForest(n_estimators=5)),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.filterwarnings("ignore:The covariance matrix")
def test_the_usual_estimators_are_saved(estimator, training, later, tmp_path):
    detector = hubsec.make_detector(estimator, rows=300)
    detector.check_savable()
    detector.fit(training).save(tmp_path / "m.hubsec")
    loaded = hubsec.load_detector(tmp_path / "m.hubsec")
    np.testing.assert_array_equal(loaded.score(later), detector.score(later))


def test_a_pipeline_feeds_its_forest(training, later):
    pipeline = make_pipeline(StandardScaler(), IsolationForest(n_estimators=5, random_state=1))
    rows = np.random.default_rng(0).normal(1, 2, (1, 21)) * np.linspace(0, 1, 300)[:, None]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hubsec.detectors.rules.outlier.some_rows", lambda *_: rows)
        detector = hubsec.make_detector(pipeline).fit(training)
    evidence = Observer(detector.model).observe(hubsec.Stream.from_frame(later))
    expected = -pipeline.fit(rows).score_samples(evidence.features)
    np.testing.assert_allclose(detector.judge(evidence, {}), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("detector", "settings", "message"),
    [
        ("neighbors:KernelDensity", "", "KDTree is not safe"),
        ("neighbors:LocalOutlierFactor", "", "novelty set to true"),
        ("ensemble:IsolationForest", "n_estimators = 0", "n_estimators"),
        ("svm:LinearSVC", "", "without labels"),
    ],
)
def test_a_refusal_comes_before_the_training(cli, monkeypatch, detector, settings, message):
    monkeypatch.setattr(hubsec.Environment, "training", None)
    Path("r.toml").write_text(
        f'format_version = 1\ndetector = "sklearn.{detector}"\n[settings]\n{settings}'
    )
    cli("train", "--env", "single-hub", "--recipe", "r.toml", "--out", "m.hubsec").refused(message)


def test_a_forest_that_points_astray_is_refused(training, tmp_path):
    content = stored(IsolationForest(n_estimators=3), training, path := tmp_path / "m.hubsec")
    sound = content["learned"]["forest"]
    for name, value in [
        ("left", 10**9),
        ("left", 0),  # a walk that never ends
        ("right", -1),
        ("right", sound["starts"][1]),  # the next tree's root
        ("feature", 21),
        ("feature", -1),
        ("starts", 1),
        ("path", np.nan),
    ]:
        changed = sound[name].copy()
        changed[0] = value
        content["learned"]["forest"] = sound | {name: changed}
        write_archive(path, "model", content)
        with pytest.raises(hubsec.InputError, match="is damaged"):
            hubsec.load_detector(path)


def test_a_file_with_scikit_learns_own_trees_is_refused(training, tmp_path):
    content = stored(OneClassSVM(), training, path := tmp_path / "m.hubsec")
    assert list(content["learned"]) == ["skops"]  # as the first release stored it
    trees = skops.io.dumps(IsolationForest(n_estimators=2).fit(training.normal))
    write_archive(path, "model", content | {"learned": {"skops": np.frombuffer(trees, np.uint8)}})
    with pytest.raises(hubsec.InputError, match="Tree is not safe"):
        hubsec.load_detector(path)
