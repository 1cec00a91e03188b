"""Reads an environment file, or gives a bare case the default meters and attacks."""

from pathlib import Path
from typing import Any, TypeAlias

from hubsec.cases import is_built_in, load_case
from hubsec.envs.environment import Environment
from hubsec.errors import InputError
from hubsec.formats.documents import read_document
from hubsec.formats.files import PathLike, reading
from hubsec.system.case import Case

FORMAT_VERSION = 1

EnvironmentLike: TypeAlias = Environment | Case | PathLike


def _holds_a_grid(path: Path) -> bool:
    """Whether it is another tool's network, which can be a case but no environment."""
    return path.suffix.lower() in ("", ".m", ".json", ".nc") or path.is_dir()


def load_environment(
    source: EnvironmentLike, *, physics: str | None = None, calibration_days: float | None = None
) -> Environment:
    """Read an environment file. A case, by name or file, gets the default meters and attacks.

    Parameters
    ----------
    source : str, Path, Case or Environment
        An environment file, or anything that `load_case` takes.
    physics : {"ac", "dc"}, optional
        The grid's power flow, in place of the file's.
    calibration_days : float, optional
        The attack-free days that set a detector's threshold, in place of the file's. On a plant
        with differences, that is the length of its history.

    Returns
    -------
    Environment

    Examples
    --------
    >>> hubsec.load_environment("ieee14", physics="ac").plant.meters.names[-1]
    '14.voltage'
    """
    environment, changes = _read_environment(source), dict[str, Any]()
    if physics is not None:
        changes["physics"] = physics
    if calibration_days is not None:
        environment.replace(calibration_days=calibration_days)  # refuses it in its own name
        changes["calibration_days"] = calibration_days
        if environment.differences:
            changes["differences"] = environment.differences.replace(history_days=calibration_days)
    return environment.replace(**changes) if changes else environment


def _read_environment(source: EnvironmentLike) -> Environment:
    if isinstance(source, Environment):
        return source
    if isinstance(source, Case) or is_built_in(source) or _holds_a_grid(Path(source)):
        return Environment(case=load_case(source))
    with reading(source) as path:
        data = read_document(path, "environment", FORMAT_VERSION)
        if "case" not in data and not set(data) & (set(Environment.model_fields) - {"name"}):
            return Environment(case=load_case(path))
        if isinstance(case := data.get("case"), str) and not is_built_in(case):
            data["case"] = load_case(path.parent / case)
        elif "case" in data and not isinstance(case, str):
            raise InputError("case must be the name of a built-in case, or a file")
        return Environment.parse({"name": path.stem} | data)
