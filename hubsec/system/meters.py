"""The meters of a plant, and the equations that tie their readings together."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hubsec.errors import InputError, suggest
from hubsec.optimize.decompositions import column_space, null_space
from hubsec.optimize.sparse import Matrix, dense
from hubsec.support import Bools, Floats

_BLOCK = 512  # samples whose deviations are worked out at once, within the cache


@dataclass(frozen=True, eq=False)
class Physics:
    """Readings are `readout @ flows`, for flows with `balance @ flows` constant.

    `carriers` names the carrier of each row of `balance`. Levels have no row in `readout`;
    per second they change by `accrual @ readings`. A large plant's matrices are sparse.
    """

    readout: Matrix
    balance: Matrix
    carriers: tuple[str, ...]
    accrual: Matrix


@dataclass(frozen=True, eq=False)
class Meters:
    """Each meter's name, carrier, unit and kind, with noise `max(share * |reading|, floor)`.

    The kind is "demand", "line", "unit", "store" or "level". Without `physics`, the channels
    come from a file, of which nothing more is known.
    """

    names: tuple[str, ...]
    carriers: tuple[str, ...]
    units: tuple[str, ...]
    kinds: tuple[str, ...]
    floor: Floats
    share: float
    protected: Bools
    physics: Physics | None = None
    _bases: dict[object, Floats] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def unknown(cls, names: Sequence[str], deviation: Floats) -> "Meters":
        blank = ("",) * len(names)
        return cls(tuple(names), blank, blank, blank, deviation, 0.0, np.zeros(len(names), bool))

    def __len__(self) -> int:
        return len(self.names)

    def deviation(self, readings: Floats) -> Floats:
        """The standard deviation of the noise at these readings."""
        return np.fmax(self.share * np.abs(readings), self.floor)

    def read(self, truth: Floats, rng: np.random.Generator) -> Floats:
        readings = rng.standard_normal(truth.shape)
        for first in range(0, len(truth), _BLOCK):
            rows = slice(first, first + _BLOCK)
            readings[rows] *= self.deviation(truth[rows])
        readings += truth
        return readings

    def of_carrier(self, carrier: str) -> Bools:
        if carrier not in self.carriers:
            known = sorted(set(self.carriers) - {""})
            raise InputError(f'no meter measures "{carrier}"; {suggest(carrier, known)}')
        return np.asarray(np.array(self.carriers) == carrier)

    def equations(self, carrier: str | None = None) -> tuple[Matrix, Matrix, Bools]:
        """The readout, with the balance rows and the meters of one carrier or of all."""
        physics = self.physics
        if physics is None:
            raise InputError("this attack needs the plant's equations, which a file does not give")
        own = self.of_carrier(carrier) if carrier else np.ones(len(self), dtype=bool)
        rows = np.array([carrier in (None, each) for each in physics.carriers], dtype=bool)
        return physics.readout, physics.balance[rows], own

    def consistent(self, held: Bools, carrier: str | None = None) -> Floats:
        """Return a basis of the changes to the `held` meters that leave the equations true.

        With a `carrier`, only its own meters change and only its own equations count.
        The basis is dense, so this is for small plants.
        """
        key = held.tobytes(), carrier
        if key not in self._bases:
            if len(self._bases) > 500:
                self._bases.clear()
            readout, balance, own = self.equations(carrier)
            fixed = np.vstack([dense(balance), dense(readout[own & ~held])])
            changes = readout @ null_space(fixed, rcond=1e-10) * (own & held)[:, None]
            changes[np.abs(changes) < 1e-9] = 0.0
            self._bases[key] = column_space(changes, 1e-8) if changes.any() else changes[:, :0]
        return self._bases[key]
