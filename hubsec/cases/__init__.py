"""The built-in cases, and the one way to turn a name or a file into a `Case`."""

import tomllib
from functools import cache
from pathlib import Path
from typing import TypeAlias, get_args

from hubsec.errors import InputError, choose, suggest
from hubsec.formats.case_file import read_case
from hubsec.formats.files import PathLike, write_text
from hubsec.formats.matpower import DcModel
from hubsec.system.case import Case

CaseLike: TypeAlias = Case | PathLike

_FILES = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


def list_cases() -> dict[str, str]:
    """Return the built-in cases.

    Returns
    -------
    dict
        A line on each case, by its name.

    Examples
    --------
    >>> "smart-island" in hubsec.list_cases()
    True
    """
    return {n: tomllib.loads(path.read_text("utf-8"))["description"] for n, path in _FILES.items()}


def is_built_in(name: object) -> bool:
    return isinstance(name, str) and name in _FILES


@cache
def _built_in(name: str) -> Case:
    return read_case(_FILES[name])


def load_case(case: CaseLike, *, dc_model: DcModel | None = None) -> Case:
    """Return a built-in case by name, or read one from a file.

    Parameters
    ----------
    case : str, Path or Case
        A built-in name, a TOML file, a MATPOWER `.m` file, a pandapower `.json` file, or a PyPSA
        `.nc` file or CSV folder. A `Case` passes through.
    dc_model : {"matpower", "powermodels"}, optional
        How a MATPOWER file's branches become the lines of DC power flow.

    Raises
    ------
    InputError
        If the file is damaged, or holds something that a case cannot express.

    Examples
    --------
    >>> len(hubsec.load_case("ieee14").lines)
    20
    """
    choose("dc_model", dc_model or "matpower", get_args(DcModel))
    if isinstance(case, Case):
        return case
    if is_built_in(case):
        return _built_in(str(case)).model_copy(deep=True)
    if not Path(case).suffix and not Path(case).exists():
        raise InputError(f"{case}: no such file or built-in case; {suggest(str(case), _FILES)}")
    return read_case(case, dc_model)


def export_case(name: str, path: PathLike) -> None:
    """Write a built-in case as commented TOML, ready to edit.

    Parameters
    ----------
    name : str
        One of `list_cases`.
    path : str or Path
        The file to write.

    Examples
    --------
    >>> hubsec.export_case("single-hub", "mine.toml")
    >>> hubsec.load_case("mine.toml").hubs[0].name
    'hub'
    """
    choose("built-in case", name, _FILES)
    write_text(path, _FILES[name].read_text("utf-8"))
