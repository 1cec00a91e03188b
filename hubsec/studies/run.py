"""Reads a study file and runs it."""

import platform
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from hubsec import __version__
from hubsec.errors import choose
from hubsec.formats.documents import read_document
from hubsec.formats.files import PathLike, check_writable, reading
from hubsec.optimize.parallel import Workers
from hubsec.report.folder import write_folder
from hubsec.report.studies import page_of
from hubsec.studies.active import ActiveStudy
from hubsec.studies.attackers import AttackerStudy
from hubsec.studies.defence import DefenceStudy
from hubsec.studies.detection import DetectionStudy
from hubsec.studies.expansion import ExpansionStudy
from hubsec.studies.operators import OperatorStudy
from hubsec.studies.paper import PaperStudy
from hubsec.studies.planning import PlanningStudy
from hubsec.studies.recorded import RecordedStudy
from hubsec.studies.sharing import SharingStudy
from hubsec.studies.study import Study
from hubsec.studies.work import Work
from hubsec.support import Tables

FORMAT_VERSION = 1
KINDS: dict[str, type[Study]] = {
    "detection": DetectionStudy,
    "attackers": AttackerStudy,
    "operators": OperatorStudy,
    "defence": DefenceStudy,
    "active": ActiveStudy,
    "recorded": RecordedStudy,
    "paper": PaperStudy,
    "planning": PlanningStudy,
    "expansion": ExpansionStudy,
    "sharing": SharingStudy,
}
_RECORDED = (
    "numpy",
    "scipy",
    "pandas",
    "numba",
    "pyomo",
    "highspy",
    "scikit-learn",
    "torch",
    "stable-baselines3",
)


def load_study(path: PathLike) -> Study:
    with reading(path) as source:
        data = read_document(source, "study", FORMAT_VERSION)
        kind = str(data.pop("kind", "detection"))
        choose("kind of study", kind, KINDS)
        return KINDS[kind].parse({"title": Path(path).stem} | data)


@dataclass(frozen=True, eq=False)
class StudyResult:
    """What a study found.

    Attributes
    ----------
    study : Study
        The study, as it was read.
    tables : dict of DataFrame
        By name. Each is also a CSV file in the output folder.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("study.toml").write_text('''
    ... format_version = 1
    ... kind = "sharing"
    ... case = "fourteen-microgrids"
    ... sweeps = [{ table = "alone", modes = ["independent"] }]
    ... ''')
    >>> hubsec.run_study("study.toml", "out", workers=1).summary()["tables"]
    ['alone.csv']
    """

    study: Study
    tables: Tables

    def summary(self) -> dict[str, Any]:
        """What is needed to repeat the study."""
        versions = {"hubsec": __version__, "python": platform.python_version()}
        return {
            "format_version": FORMAT_VERSION,
            "kind": next(name for name, kind in KINDS.items() if isinstance(self.study, kind)),
            "study": self.study.model_dump(),
            "seeds": list(self.study.seeds),
            "versions": versions | {name: version(name) for name in _RECORDED},
            "tables": [f"{name}.csv" for name in self.tables],
        }


def run_study(
    path: PathLike,
    out: PathLike,
    *,
    data: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    seed: int | None = None,
) -> StudyResult:
    """Run a study file, and write its CSV tables, `summary.json` and `report.html`.

    Parameters
    ----------
    path : str or Path
        The study's TOML file.
    out : str or Path
        The folder to write. Finished tasks are kept there, so running it again resumes.
    data : str or Path, optional
        The folder of a study on recorded data.
    workers : int, optional
        The number of processes; by default one for each core. The result does not depend on it.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then compute instead.
    seed : int, optional
        In place of the study's seeds.

    Returns
    -------
    StudyResult

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("study.toml").write_text('''
    ... format_version = 1
    ... kind = "sharing"
    ... case = "fourteen-microgrids"
    ... sweeps = [{ table = "alone", modes = ["independent"] }]
    ... ''')
    >>> list(hubsec.run_study("study.toml", "out", workers=1).tables)
    ['alone']
    """
    study, folder = load_study(path), Path(out)
    study = study if seed is None else study.replace(seeds=(seed,))
    check_writable(folder / "report.html")
    work = Work(
        Path(path), folder, Workers(workers, scheduler), None if data is None else Path(data)
    )
    result = StudyResult(study, study.run(work))
    summary = result.summary()
    write_folder(folder, page_of(study.title, result.tables, summary), result.tables, summary)
    return result
