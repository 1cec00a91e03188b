"""On an alarm: name the falsified meters, restore their readings, and trust them again later."""

from hubsec.defence.fitted_guard import FittedGuard
from hubsec.defence.grid_guard import GridGuard
from hubsec.defence.kalman_guard import KalmanGuard
from hubsec.defence.probing import ProbedDay
from hubsec.detectors.detector import Detector
from hubsec.detectors.grid import GridModel
from hubsec.detectors.physics import PhysicsModel
from hubsec.detectors.probes.model import ProbedModel
from hubsec.errors import InputError, located
from hubsec.estimation.estimator import Estimator
from hubsec.simulation.imperfect import ImperfectDay
from hubsec.simulation.scheduled import ScheduledPlant
from hubsec.system.stream import find_channels


def make_guard(
    detector: Detector, plant: ScheduledPlant, probing: ProbedDay | None = None
) -> KalmanGuard | FittedGuard | GridGuard:
    """The guard that suits the detector's residual model."""
    model = detector.model
    with located("the model does not fit this plant"):
        find_channels(model.channels, plant.meters.names)
        if isinstance(model, Estimator) and model.channels != plant.meters.names:
            raise InputError("it was trained with other meters; pass its environment as the case")
        if abs(model.step_s / plant.clock.sample_s - 1) > 0.01:
            raise InputError(f"it was trained on one sample every {model.step_s:g} s")
        if isinstance(model, GridModel):
            return GridGuard(detector, plant)
        if isinstance(model, ProbedModel) and not probing:
            raise InputError("it was trained under an active defence; pass that environment")
        if isinstance(model, PhysicsModel):
            return FittedGuard(detector, model, plant, probing)
        if isinstance(plant, ImperfectDay):
            raise InputError(
                "the plant differs from its case, so only equations fitted to its history can "
                "restore readings; train the model in this environment"
            )
    return KalmanGuard(detector, plant)
