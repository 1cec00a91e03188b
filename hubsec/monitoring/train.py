"""Training a detector in an environment, on a meter file, or on both."""

import warnings

from hubsec.catalogue import RECOMMENDED, DetectorLike, make_detector
from hubsec.detectors.calibration import per_day
from hubsec.detectors.detector import Detector
from hubsec.detectors.grid_training import GridTraining
from hubsec.detectors.physics_training import PhysicsTraining
from hubsec.detectors.topology import Topology
from hubsec.envs.loading import EnvironmentLike, load_environment
from hubsec.errors import HubsecWarning, InputError, located
from hubsec.estimation.grid.channels import GridChannels
from hubsec.formats.files import PathLike
from hubsec.formats.meter_map import tie_channels
from hubsec.formats.tables.given import as_table
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.sources import Paths
from hubsec.formats.tables.table import MeterTable
from hubsec.system.ac_grid import AcGrid
from hubsec.system.metering import meter_points
from hubsec.system.stream import Readings, Stream


def attack_free(table: MeterTable) -> Stream:
    """The table's stream without the rows that are labelled as attacks."""
    if table.labels is None or not (attacked := table.labels > 0).any():
        return table.stream
    warnings.warn(
        f"{attacked.sum():,} rows are labelled as attacks, and are left out", HubsecWarning, 2
    )
    return table.stream.where(~attacked)


def train(
    detector: DetectorLike = RECOMMENDED,
    *,
    environment: EnvironmentLike | None = None,
    data: Paths | MeterTable | Readings | None = None,
    false_alarms: str | float | None = None,
    seed: int = 0,
    options: TableOptions | None = None,
    meter_map: PathLike | None = None,
    physics: str | None = None,
    calibration_days: float | None = None,
    calibrate_only: bool = False,
) -> Detector:
    """Fit a detector in a simulated environment, on attack-free readings, or on both.

    Parameters
    ----------
    detector : str or Detector
        A name such as "glr", a recipe file, or "module:Class".
    environment : str, Path, Case or Environment, optional
        Alone, the plant to simulate. With `data`, the case whose equations are fitted to it:
        those of AC power flow if it has reactive or voltage meters.
    data : str, Path, a list of them, or DataFrame, optional
        Attack-free readings. With no `environment`, the model is learned from them alone.
    false_alarms : str or float, optional
        The budget, such as "1/week"; a number is per day.
    seed : int
        Fixes everything that is random.
    options : TableOptions, optional
        How to read `data`, where the file leaves that open.
    meter_map : str or Path, optional
        A CSV file with `channel`, `meter` and optionally `scale`: the user's tag, the case's
        meter, and the factor to that meter's unit and sign.
    physics, calibration_days : optional
        With an `environment` alone, as for `load_environment`.
    calibrate_only : bool
        Keep what `detector`, a trained one or its model file, has learned from attacks, and move
        it to this plant. The meters may be others. See `Detector.calibrate`.

    Returns
    -------
    Detector
        Fitted and calibrated. With `data`, its `coverage` says what it can see, and which stuck
        stretches were left out.

    Examples
    --------
    >>> history = hubsec.simulate("single-hub", hours=4)
    >>> detector = hubsec.train(environment="single-hub", data=history, false_alarms="1/hour")
    >>> detector.coverage.unchecked
    ()
    """
    made = make_detector(detector, false_alarms=false_alarms)
    if calibrate_only and not made.is_fitted:
        raise InputError(
            f"--calibrate-only needs a trained model, such as --detector {made.name}.hubsec"
        )
    fit = made.calibrate if calibrate_only else made.fit
    if meter_map is not None and (environment is None or data is None):
        raise InputError("--meter-map ties readings to a case, so it needs both --env and --data")
    if data is not None and (physics is not None or calibration_days is not None):
        raise InputError(
            "--physics and --calibration-days are for --env alone; with --data, the readings "
            "decide both"
        )
    if data is None:
        if environment is None:
            raise InputError(
                "train on an environment (--env), a file of readings (--data), or both"
            )
        return fit(
            load_environment(environment, physics=physics, calibration_days=calibration_days),
            seed=seed,
        )
    environment = None if environment is None else load_environment(environment)
    table, place = as_table(data, options)
    made.date_order, made.notes = table.date_order, table.notes
    made._conventions = table._conventions
    stream = attack_free(table)
    if environment is None:
        with located(place):
            return with_notes(fit(stream, seed=seed))
    environment._require_passive("a plant with a file of its own")
    network, metering = environment.case.network(), environment.meters
    grid = AcGrid.of(environment.case, network) if environment.case.lines else None
    names = grid.meter_names(network) if grid else [p.name for p in meter_points(network)]
    ties = tie_channels(stream.channels, names, meter_map)
    with located(place):
        if grid and GridChannels.of(grid.circuit, ties).has_ac(grid.circuit):
            training: PhysicsTraining = GridTraining(stream, network, grid, metering, ties, seed)
        else:
            known = {None, *(point.name for point in meter_points(network))}
            ties = [tie for tie in ties if tie.meter in known]
            training = PhysicsTraining(stream, network, metering, ties, seed)
            training.topology = Topology.of(environment.case, training.model)
        if "false_alarms" in environment.model_fields_set:
            training.false_alarms_per_day = per_day(environment.false_alarms)
        return with_notes(fit(training, seed=seed))


def with_notes(detector: Detector) -> Detector:
    detector.notes += detector.coverage.notes() if detector.coverage else ()
    return detector
