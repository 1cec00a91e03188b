"""Which attacks no detector can see, and what would expose them."""

import warnings
from collections.abc import Sequence

from hubsec.defence.moving_target import audit_moving
from hubsec.defence.security_index import Audit
from hubsec.envs.loading import EnvironmentLike, load_environment
from hubsec.errors import HubsecWarning
from hubsec.simulation.active.settings import movable_devices
from hubsec.system.ac_meters import AcMeters


def audit(
    case: EnvironmentLike, *, time_limit_s: float = 5.0, movable: str | Sequence[str] | None = None
) -> Audit:
    """Find each meter's security index, a least set of meters to protect, and devices to move.

    Parameters
    ----------
    case : str, Path, Case or Environment
        The plant and its meters.
    time_limit_s : float
        The search for one meter stops after this many seconds of processor time. Its index is
        then marked as not proven.
    movable : str or list of str, optional
        The lines and CHPs that a moving target changes; * stands for any text. By default, those
        that the environment's active defence moves, or none.

    Returns
    -------
    Audit

    Examples
    --------
    >>> hubsec.audit("ieee14", movable="*").unseen_directions
    {'fixed': 13, 'moved_once': 6, 'moved_repeatedly': 1}
    """
    environment = load_environment(case)
    meters, active = environment.plant.meters, environment.active
    if isinstance(meters, AcMeters):
        text = "the audit is under DC power flow, so it leaves out the reactive and voltage meters"
        warnings.warn(text, HubsecWarning, stacklevel=2)
        meters = meters.linear
    if movable is None:
        movable = list(movable_devices(environment.case, active)) if active else []
    patterns = [movable] if isinstance(movable, str) else movable
    return audit_moving(environment.case.network(), meters, patterns, time_limit_s)
