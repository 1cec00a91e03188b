"""Reads a study file and runs it."""

import platform
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from hubsec import __version__
from hubsec.errors import choose
from hubsec.formats.documents import read_document
from hubsec.formats.files import PathLike, reading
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
from hubsec.studies.work import Tables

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
