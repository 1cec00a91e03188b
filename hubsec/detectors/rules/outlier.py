"""Any scikit-learn or PyOD outlier estimator as a stopping rule."""

import copy
import io
import warnings
import zipfile
from typing import Any, NamedTuple

import numpy as np

from hubsec.detectors.detector import Detector
from hubsec.detectors.evidence import FEATURES, Evidence
from hubsec.detectors.rules.isolation import Forest
from hubsec.detectors.rules.svm import some_rows
from hubsec.detectors.training import Training
from hubsec.errors import InputError, located, some
from hubsec.formats.archive import check_unpacked_size
from hubsec.formats.files import PathLike
from hubsec.support import Floats, Memory, generator
from hubsec.system.definition import Count, Definition

_PROBE_ROWS = 300


class Outlier(Detector):
    """Fits `estimator` to `rows` attack-free rows of features.

    It is saved through skops, and only if that needs no type beyond those that skops trusts. The
    trees of an isolation forest, alone or at the end of a pipeline, are saved as plain arrays.
    """

    name = "outlier"

    class Settings(Definition):
        rows: Count = 10_000

    def __init__(self, estimator: Any = None, **settings: Any) -> None:
        super().__init__(**settings)
        self.estimator = estimator
        self._trained: _Trained | None = None
        if estimator is not None:
            self.label = type(estimator).__name__
            scoring = ("score_samples", "decision_function")
            if getattr(estimator, "novelty", None) is False:
                raise InputError(f"{self.label} can score new rows only with novelty set to true")
            if not hasattr(estimator, "fit") or not any(hasattr(estimator, n) for n in scoring):
                raise InputError(
                    f"{self.label} is neither a Detector nor an outlier estimator with fit and "
                    "score_samples or decision_function"
                )

    def check_savable(self) -> None:
        """Refuse before the training an estimator that `save` would refuse after it.

        Only a fitted estimator shows which types it holds, so a copy is fitted to a few random
        rows.
        """
        if self.estimator is None:
            return
        rows = generator(0, "outlier probe").standard_normal((_PROBE_ROWS, len(FEATURES)))
        probe = copy.deepcopy(self.estimator)
        with warnings.catch_warnings(action="ignore"):
            try:
                probe.fit(rows)
            except TypeError as error:  # it wants labels, or a setting is invalid
                raise self._cannot_fit(error) from None
            except ValueError:  # it may only want more rows, as the training has
                return
        with located(self.label):
            _Trained.of(probe).stored()

    def _cannot_fit(self, error: Exception) -> InputError:
        return InputError(f"{self.label} cannot be fitted to rows without labels: {error}")

    def learn(self, training: Training) -> None:
        if self.estimator is not None:
            estimator = copy.deepcopy(self.estimator)
        elif self._trained:  # it was loaded from a file, and is being updated
            from sklearn.base import clone

            estimator = clone(self._trained.estimator)
        else:
            raise InputError(
                "the outlier detector needs an estimator, such as sklearn.ensemble:IsolationForest"
            )
        rng = generator(training.seed, "outlier")
        for step in _steps(estimator):
            if getattr(step, "random_state", 0) is None:
                step.random_state = int(rng.integers(2**31))
        rows = some_rows(training.normal, self.settings.rows, rng)
        try:
            estimator.fit(rows)
        except (TypeError, ValueError) as error:
            raise self._cannot_fit(error) from None
        self._trained = _Trained.of(estimator)

    def judge(self, evidence: Evidence, memory: Memory) -> Floats:
        if self._trained is None:
            self._trained = _Trained.restore(self.learned)
        return self._trained.scores(evidence.features)

    def save(self, path: PathLike) -> None:
        self._require_fit()
        assert self._trained
        with located(self.label):
            self.learned = self._trained.stored()
        super().save(path)


class _Trained(NamedTuple):
    """A fitted estimator. If it ends in a `forest`, it keeps only that forest's settings."""

    estimator: Any
    forest: Forest | None = None

    @classmethod
    def of(cls, fitted: Any) -> "_Trained":
        from sklearn.base import clone
        from sklearn.ensemble import IsolationForest

        last = _steps(fitted)[-1]
        if type(last) is not IsolationForest:  # a subclass may score in its own way
            return cls(fitted)
        if last is fitted:
            return cls(clone(last), Forest.of(last))
        fitted.steps[-1] = (fitted.steps[-1][0], clone(last))
        return cls(fitted, Forest.of(last))

    def scores(self, features: Floats) -> Floats:
        """Higher is more unusual."""
        estimator = self.estimator
        if self.forest:
            for step in _steps(estimator)[:-1]:
                features = step.transform(features)
            return self.forest.scores(features)
        if hasattr(estimator, "decision_scores_"):  # PyOD, where higher is more unusual
            return np.asarray(estimator.decision_function(features))
        normality = getattr(estimator, "score_samples", None) or estimator.decision_function
        return -np.asarray(normality(features))

    def stored(self) -> dict[str, Any]:
        import skops.io
        from skops.io.exceptions import UnsupportedTypeException

        try:
            data = skops.io.dumps(self.estimator)
        except (UnsupportedTypeException, TypeError) as error:
            raise _unsavable(f"it cannot be written as data ({error})") from None
        _thaw(data)  # refuse now what could not be loaded later
        trees = {"forest": self.forest._asdict()} if self.forest else {}
        return {"skops": np.frombuffer(data, dtype=np.uint8)} | trees

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "_Trained":
        forest = Forest.restore(stored["forest"]) if "forest" in stored else None
        return cls(_thaw(stored["skops"].tobytes()), forest)


def _steps(estimator: Any) -> list[Any]:
    """The steps of a pipeline that do something, or else the estimator alone."""
    from sklearn.pipeline import Pipeline

    if not isinstance(estimator, Pipeline):
        return [estimator]
    return [step for _, step in estimator.steps if step not in (None, "passthrough")]


def _unsavable(cause: str) -> InputError:
    return InputError(
        f"a model file cannot hold this estimator, as {cause}; it can still be evaluated, or used "
        "from Python"
    )


def _thaw(data: bytes) -> Any:
    import skops.io

    check_unpacked_size(zipfile.ZipFile(io.BytesIO(data)))
    if untrusted := skops.io.get_untrusted_types(data=data):
        raise _unsavable(f"loading {some(untrusted)} is not safe")
    return skops.io.loads(data)
