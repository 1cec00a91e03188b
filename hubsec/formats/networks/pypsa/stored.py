"""The tables of a PyPSA network, as both of its file formats hold them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from hubsec.support import Floats

Records: TypeAlias = list[dict[str, Any]]
Columns: TypeAlias = dict[str, Floats]  # a component's name, to its value at each snapshot

# In each of these, the first column holds the names.
TABLES = (
    *("buses", "lines", "transformers", "line_types", "transformer_types", "shunt_impedances"),
    *("loads", "generators", "links", "stores", "storage_units"),
    *("processes", "global_constraints", "investment_periods", "scenarios"),
)


@dataclass
class Stored:
    """PyPSA leaves out each column that holds only its default.

    `series` has a reader for each table and attribute, so that a solved network's results, which
    are most of its size, are never read. `piecewise` lists the same for piecewise curves.
    """

    attributes: dict[str, Any]
    snapshots: Records
    tables: dict[str, Records] = field(default_factory=dict)
    series: dict[tuple[str, str], Callable[[], Columns]] = field(default_factory=dict)
    piecewise: list[tuple[str, str]] = field(default_factory=list)
