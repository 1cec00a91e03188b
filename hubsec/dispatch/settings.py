"""How a dispatch is solved."""

from hubsec.system.definition import Definition, Name, Positive, Share


class Solver(Definition):
    """How a dispatch is solved.

    Parameters
    ----------
    name : str, optional
        "highs" keeps the model in memory. Any other name is handed to Pyomo, and gives no prices.
    gap : float, optional
        The relative gap at which the search stops.
    time_limit_s : float, optional
        The time for each solve, in seconds.

    Examples
    --------
    >>> hubsec.solve_dispatch("single-hub", solver=hubsec.Solver(gap=1e-4, time_limit_s=60)).status
    'optimal'
    """

    name: Name = "highs"
    gap: Share = 1e-6
    time_limit_s: Positive | None = None
