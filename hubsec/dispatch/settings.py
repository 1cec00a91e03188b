"""How a dispatch is solved."""

from hubsec.system.definition import Definition, Name, Positive, Share


class Solver(Definition):
    """The solver by name, the relative gap at which it stops, and its time for each solve.

    "highs" keeps the model in memory; any other name is handed to Pyomo.
    """

    name: Name = "highs"
    gap: Share = 1e-6
    time_limit_s: Positive | None = None
