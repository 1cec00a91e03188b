"""What all kinds of study share."""

import hashlib
import inspect
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from hubsec.cases import is_built_in
from hubsec.catalogue import Recipe, from_recipe, make_detector
from hubsec.detectors.detector import Detector
from hubsec.envs.environment import Environment
from hubsec.envs.loading import load_environment
from hubsec.formats.fingerprint import fingerprint
from hubsec.optimize.parallel import Shipped
from hubsec.studies.work import Work
from hubsec.support import Tables
from hubsec.system.definition import Definition


def _named(entry: Any) -> Any:
    return {"detector": entry} if isinstance(entry, str) else entry


def _distinct(seeds: tuple[int, ...]) -> tuple[int, ...]:
    if not seeds or len(set(seeds)) < len(seeds):
        raise ValueError("must hold one or more different seeds")
    return seeds


Entry = Annotated[Recipe, BeforeValidator(_named)]
"""A detector by name, "module:Class" or recipe file, or a recipe written in place."""
Entries = Annotated[tuple[Entry, ...], Field(min_length=1)]
Seeds = Annotated[tuple[Annotated[int, Field(strict=True, ge=0)], ...], AfterValidator(_distinct)]


class Study(Definition):
    """What every study file has. Other files are named relative to it.

    Parameters
    ----------
    title : str, optional
        That of the report; by default the file's name.
    seeds : list of int, optional
        The study is run once with each.
    """

    title: str = ""
    seeds: Seeds = (0,)

    def run(self, work: Work) -> Tables:
        raise NotImplementedError


def detector_of(entry: Recipe, folder: Path) -> Detector:
    if not entry.detector.endswith(".toml"):
        return from_recipe(entry, folder)
    detector = make_detector(
        folder / entry.detector, false_alarms=entry.false_alarms, **entry.settings
    )
    detector.label = entry.name or detector.label
    return detector


def environment_of(name: str, folder: Path) -> Environment:
    return load_environment(name if is_built_in(name) else folder / name)


def identity(detector: Detector) -> str:
    """A fingerprint of an unfitted detector, down to the code of a user's own class."""
    code = b""
    with suppress(OSError, AttributeError):
        code = Path(inspect.unwrap(type(detector).judge).__code__.co_filename).read_bytes()
    estimator = getattr(detector, "estimator", None)
    parts = (
        detector.name,
        detector.label,
        detector.settings,
        detector.budget,
        type(estimator).__name__,
    )
    return fingerprint(*parts, estimator and vars(estimator), hashlib.sha256(code).hexdigest())


def ship(environment: Environment) -> Shipped[Environment]:
    """An environment for the workers. The copy leaves behind the plant that it has built."""
    return Shipped(fingerprint(environment), Environment.replace, (environment.replace(),))
