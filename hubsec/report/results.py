"""One way to write the report of a plan, whatever its kind."""

from hubsec.errors import InputError
from hubsec.formats.files import PathLike
from hubsec.planning.expansion.result import ExpansionPlan
from hubsec.planning.hardening.harden import Hardening
from hubsec.planning.sharing.share import Shared
from hubsec.planning.sizing.size import Sizing
from hubsec.report import expansion, planning, sharing
from hubsec.report.folder import write_folder


def write_report(result: Sizing | Hardening | Shared | ExpansionPlan, out: PathLike) -> None:
    """Write `report.html`, `summary.json` and the tables of a plan into a folder.

    Parameters
    ----------
    result : Sizing or Hardening or Shared or ExpansionPlan
        From `size`, `harden`, `share` or `expand`. A sized site also gets its `case.toml`.
    out : str or Path
        The folder.

    Examples
    --------
    >>> case = hubsec.load_case("fourteen-microgrids")
    >>> hubsec.write_report(hubsec.share(case, modes=["independent"], workers=1), "out")
    """
    match result:
        case Sizing() | Hardening():
            planning.write(result, out)
        case Shared():
            write_folder(out, sharing.page_of(result), result.tables(), result.summary())
        case ExpansionPlan():
            write_folder(out, expansion.page_of(result), result.tables(), result.summary())
        case _:
            raise InputError(f"a {type(result).__name__} has no report; its tables() are pandas")
