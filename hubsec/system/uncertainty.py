"""How wrong a case's forecasts may be."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from hubsec.errors import suggest
from hubsec.support import Floats
from hubsec.system.definition import Definition, Name, Share

WEATHER = ("wind", "sun", "tide")


class Uncertainty(Definition):
    """Forecast errors: a lognormal factor with mean 1 on each demand carrier and kind of weather.

    A factor holds for the whole horizon.

    Parameters
    ----------
    deviation : dict of float
        Each factor's standard deviation, by carrier or by "wind", "sun" and "tide".
    correlation : list of (str, str, float), optional
        Entries of (factor, factor, coefficient).

    Examples
    --------
    >>> errors = hubsec.Uncertainty(deviation={"heat": 0.05})
    >>> hubsec.solve_uncertain(hubsec.load_case("single-hub").replace(uncertainty=errors)).solves
    3
    """

    deviation: Annotated[dict[Name, Share], Field(min_length=1)]
    correlation: tuple[tuple[Name, Name, Annotated[float, Field(ge=-1, le=1)]], ...] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        for first, second, _ in self.correlation:
            for name in (first, second):
                if name not in self.deviation:
                    hint = suggest(name, self.deviation)
                    raise ValueError(f'correlation names "{name}", which has no deviation; {hint}')
            if first == second:
                raise ValueError(f'correlation pairs "{first}" with itself')
        if np.linalg.eigvalsh(self._correlation_matrix()).min() < -1e-9:
            raise ValueError("the correlations contradict each other (not positive semidefinite)")
        return self

    def _correlation_matrix(self) -> Floats:
        names = list(self.deviation)
        matrix = np.eye(len(names))
        for first, second, coefficient in self.correlation:
            i, j = names.index(first), names.index(second)
            matrix[i, j] = matrix[j, i] = coefficient
        return matrix

    def covariance(self) -> Floats:
        """The factors' covariance, in the order of `deviation`."""
        deviation = np.array(list(self.deviation.values()))
        return self._correlation_matrix() * np.outer(deviation, deviation)
