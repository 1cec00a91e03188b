"""Any scikit-learn or PyOD outlier estimator as a stopping rule."""

import copy
import io
import zipfile
from typing import Any

import numpy as np

from hubsec.detectors.detector import Detector
from hubsec.detectors.evidence import Evidence
from hubsec.detectors.svm import some_rows
from hubsec.detectors.training import Training
from hubsec.errors import InputError, some
from hubsec.formats.archive import check_unpacked_size
from hubsec.formats.files import PathLike
from hubsec.support import Floats, Memory, generator
from hubsec.system.definition import Count, Definition


class Outlier(Detector):
    """Fits `estimator` to `rows` attack-free rows of features.

    It is saved through skops, and only if that needs no type beyond those that skops trusts.
    """

    name = "outlier"

    class Settings(Definition):
        rows: Count = 10_000

    def __init__(self, estimator: Any = None, **settings: Any) -> None:
        super().__init__(**settings)
        self.estimator, self._fitted_estimator = estimator, None
        if estimator is not None:
            self.label = type(estimator).__name__
            scoring = ("score_samples", "decision_function")
            if not hasattr(estimator, "fit") or not any(hasattr(estimator, n) for n in scoring):
                raise InputError(
                    f"{self.label} is neither a Detector nor an outlier estimator with fit and "
                    "score_samples or decision_function"
                )

    def learn(self, training: Training) -> None:
        if self.estimator is None:
            raise InputError(
                "the outlier detector needs an estimator, such as sklearn.ensemble:IsolationForest"
            )
        estimator, rng = copy.deepcopy(self.estimator), generator(training.seed, "outlier")
        if getattr(estimator, "random_state", 0) is None:
            estimator.random_state = int(rng.integers(2**31))
        try:
            estimator.fit(some_rows(training.normal, self.settings.rows, rng))
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.label} cannot be fitted without labels: {error}") from None
        self._fitted_estimator = estimator

    def judge(self, evidence: Evidence, memory: Memory) -> Floats:
        if self._fitted_estimator is None:
            self._fitted_estimator = _thaw(self.learned["skops"].tobytes())
        estimator: Any = self._fitted_estimator
        if hasattr(estimator, "decision_scores_"):  # PyOD, where higher is more unusual
            return np.asarray(estimator.decision_function(evidence.features))
        normality = getattr(estimator, "score_samples", None) or estimator.decision_function
        return -np.asarray(normality(evidence.features))

    def save(self, path: PathLike) -> None:
        import skops.io

        self._require_fit()
        data = skops.io.dumps(self._fitted_estimator)
        _thaw(data)  # refuse now what could not be loaded later
        self.learned = {"skops": np.frombuffer(data, dtype=np.uint8)}
        super().save(path)


def _thaw(data: bytes) -> Any:
    import skops.io

    check_unpacked_size(zipfile.ZipFile(io.BytesIO(data)))
    if untrusted := skops.io.get_untrusted_types(data=data):
        raise InputError(
            f"a model file cannot hold this estimator, as loading {some(untrusted)} is not safe; "
            "it can still be evaluated, or used from Python"
        )
    return skops.io.loads(data)
