"""Detectors by name, from recipes, from users' own modules, and from model files."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

from pydantic import Field

from hubsec.agents.deep import Dqn, Ppo
from hubsec.agents.imported import ImportedAgent, is_agent
from hubsec.agents.sarsa import Sarsa
from hubsec.agents.tuning import IpsSarsa
from hubsec.detectors.detector import KNOWN, Detector, fit_together
from hubsec.detectors.loading import (
    PICKLED,
    import_class,
    load_detector,
)
from hubsec.detectors.rules.autoencoder import Autoencoder
from hubsec.detectors.rules.maximum import Maximum
from hubsec.detectors.rules.neural.detector import Neural
from hubsec.detectors.rules.outlier import Outlier
from hubsec.detectors.rules.signatures import Signatures
from hubsec.detectors.rules.statistical import ChiSquare, Cusum, Glr, WindowedChiSquare
from hubsec.detectors.rules.svm import OneClassSvm, Svm
from hubsec.envs.environment import Budget, Environment
from hubsec.errors import HubsecWarning, InputError, choose
from hubsec.formats.documents import read_document
from hubsec.formats.files import PathLike, reading
from hubsec.system.definition import Definition, Name

RECIPE_VERSION = 1
RECOMMENDED = Glr.name
BUILT_IN = tuple(
    kind.name
    for kind in (
        *(ChiSquare, WindowedChiSquare, Cusum, Glr, Maximum),
        *(Neural, Signatures, Sarsa, IpsSarsa, Dqn, Ppo, Svm, OneClassSvm, Autoencoder),
    )
)

DetectorLike: TypeAlias = Any
"""A name, "module:Class", a recipe or model file, a `Detector`, an agent or an estimator."""


class Recipe(Definition):
    """A detector and its settings.

    Parameters
    ----------
    detector : str
        A built-in name, or "MODULE:CLASS".
    name : str, optional
        What tables call it.
    false_alarms : str or float, optional
        Its budget, such as "1/week"; by default the environment's.
    settings : dict, optional
        The detector's own parameters.
    """

    detector: Name
    name: Name | None = None
    false_alarms: Budget | None = None
    settings: dict[str, Any] = Field(default_factory=dict)


def from_recipe(recipe: Recipe, folder: Path | None) -> Detector:
    if recipe.detector.lower().endswith(".zip"):
        raise InputError(f"{recipe.detector}: {PICKLED}")
    if ":" in recipe.detector:
        kind = import_class(recipe.detector, folder)
    else:
        own = [n for n, k in KNOWN.items() if not k.__module__.startswith("hubsec.")]
        choose("detector", recipe.detector, (*BUILT_IN, *own))
        kind = KNOWN[recipe.detector]
    try:
        if issubclass(kind, Detector):
            detector: Detector = kind(false_alarms=recipe.false_alarms, **recipe.settings)
        else:
            detector = Outlier(kind(**recipe.settings), false_alarms=recipe.false_alarms)
    except TypeError as error:
        raise InputError(f"{recipe.detector}: {error}") from None
    detector.label = recipe.name or detector.label
    return detector


def read_recipe(path: PathLike, **settings: Any) -> Detector:
    with reading(path) as source:
        recipe = Recipe.parse(read_document(source, "recipe", RECIPE_VERSION))
        return from_recipe(recipe.replace(settings=recipe.settings | settings), source.parent)


def make_detector(
    detector: DetectorLike = RECOMMENDED,
    *,
    false_alarms: str | float | None = None,
    **settings: Any,
) -> Detector:
    """Return a detector by name or from a file, or wrap a trained agent or an outlier estimator.

    Parameters
    ----------
    detector : str, Path, Detector, agent or estimator
        A built-in name, "module:Class", a recipe, or a `.hubsec` model file. A `Detector` passes
        through. A Stable-Baselines3 A2C, PPO or DQN model that was trained in a detection
        environment is copied as it is; fitting then sets only its residual model and threshold.
    false_alarms : str or float, optional
        The budget, such as "1/week", or a number a day. It overrides a recipe's.
    **settings
        The detector's settings, which override a recipe's.

    Returns
    -------
    Detector

    Examples
    --------
    >>> hubsec.make_detector("windowed-chi2", window=8).settings.window
    8
    """
    if isinstance(detector, type):
        detector = detector(**settings)
    if is_agent(detector):
        made: Detector = ImportedAgent(detector, **settings)
    elif not isinstance(detector, str | Path):
        made = detector if isinstance(detector, Detector) else Outlier(detector, **settings)
    elif str(detector).lower().endswith(".hubsec"):
        made = load_detector(detector)
    elif str(detector).lower().endswith(".toml"):
        made = read_recipe(detector, **settings)
    else:
        made = from_recipe(Recipe(detector=str(detector), settings=settings), None)
    return made if false_alarms is None else made.set_false_alarms(false_alarms)


def fitted(environment: Environment, detectors: Sequence[Detector], seed: int) -> None:
    """Fit those of the detectors that are not fitted yet, all on the same data."""
    differences = environment.drawn(seed).differences
    for detector in (detector for detector in detectors if detector.is_fitted and differences):
        own = getattr(detector.model, "plant_seed", None)
        if differences and own not in (None, differences.seed):
            warnings.warn(
                f"{detector.label} was trained on the plant of seed {own}, but this is that of "
                f"seed {differences.seed}; use the same seed, or set one under [differences]",
                HubsecWarning,
                stacklevel=3,
            )
    if unfitted := [detector for detector in detectors if not detector.is_fitted]:
        fit_together(unfitted, environment.training(seed))
