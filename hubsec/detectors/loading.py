"""Model files and users' own classes, without the libraries that only training needs."""

import importlib
import importlib.util
import sys
import zipfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from hubsec.detectors.detector import Detector
from hubsec.errors import InputError, choose
from hubsec.formats.files import PathLike

PICKLED = (
    "a Stable-Baselines3 .zip holds pickles, which can run code, so hubsec does not open it. If "
    "you trust it, load it in Python and save a model file: "
    'hubsec.make_detector(PPO.load(FILE)).fit(environment).save("agent.hubsec")'
)


def import_class(reference: str, folder: Path | None = None) -> Any:
    """Import "package.module:Class" or "file.py:Class". Modules in `folder` are found too."""
    source, _, name = reference.rpartition(":")
    file = (folder or Path()) / (source if source.endswith(".py") else f"{source}.py")
    try:
        if source.endswith(".py") or file.is_file():
            module = _import_file(file.resolve())
        else:
            module = importlib.import_module(source)
    except Exception as error:  # it is the user's own code, and may raise anything
        raise InputError(f'cannot import "{source}": {type(error).__name__}: {error}') from None
    choose(
        f"class in {source}", name, (n for n in dir(module) if isinstance(getattr(module, n), type))
    )
    return getattr(module, name)


@cache
def _import_file(path: Path) -> Any:
    spec = importlib.util.spec_from_file_location("hubsec_plugin", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    finally:
        # Workers cannot import it by name; unlisted, its classes are sent to them whole.
        del sys.modules[spec.name]
    return module


def load_detector(path: PathLike) -> Detector:
    """Read a model file. Nothing in it is imported or run.

    Parameters
    ----------
    path : str or Path
        What `Detector.save` or `hubsec train` wrote. For a detector of your own class, import that
        class first.

    Returns
    -------
    Detector

    Examples
    --------
    >>> hub = hubsec.Environment(case="single-hub", calibration_days=1, false_alarms="4/day")
    >>> hubsec.make_detector("cusum").fit(hub).save("hub.hubsec")
    >>> hubsec.load_detector("hub.hubsec").false_alarms_per_day
    4.0
    """
    if _holds_an_agent(path):
        raise InputError(f"{path}: {PICKLED}")
    return Detector.load(path)


def _holds_an_agent(path: PathLike) -> bool:
    """Whether Stable-Baselines3 wrote this file. Reading reports any other fault."""
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        return "_stable_baselines3_version" in archive.namelist()
    return False
