"""The residual models behind one interface, and a run of any of them."""

from typing import Any, TypeAlias

from hubsec.detectors import evidence
from hubsec.detectors.evidence import Evidence, Norms
from hubsec.detectors.findings import Findings
from hubsec.detectors.grid import GridModel
from hubsec.detectors.learned.first_release import FirstReleaseModel
from hubsec.detectors.learned.model import LearnedModel
from hubsec.detectors.physics import PhysicsModel
from hubsec.detectors.probes.model import ProbedModel
from hubsec.detectors.windows import Detail
from hubsec.estimation.estimator import Estimator
from hubsec.support import Floats, Memory, copied
from hubsec.system.stream import Stream

Learned: TypeAlias = LearnedModel | FirstReleaseModel
ResidualModel: TypeAlias = Estimator | Learned | PhysicsModel | GridModel


def norms_of(model: ResidualModel) -> Norms:
    return (
        Norms.gaussian(len(model.channels), model.focus)
        if isinstance(model, Estimator)
        else model.norms
    )


def inputs_of(model: ResidualModel) -> tuple[str, ...]:
    """The columns that a model reads. They begin with its channels."""
    return model.inputs if isinstance(model, ProbedModel) else model.channels


def restore_model(kind: str, stored: dict[str, Any]) -> ResidualModel:
    learned = LearnedModel if "tracking" in stored else FirstReleaseModel
    kinds: tuple[type[ResidualModel], ...] = (
        Estimator,
        learned,
        PhysicsModel,
        ProbedModel,
        GridModel,
    )
    return {each.kind: each for each in kinds}[kind].restore(stored)


class Observer:
    """Turns consecutive pieces of one stream into evidence."""

    def __init__(self, model: ResidualModel) -> None:
        self.model, self.norms = model, norms_of(model)
        self.memory: Memory = {"model": model.start(), "evidence": evidence.start(self.norms)}

    def observe(self, stream: Stream, detail: Detail = evidence.FULL) -> Evidence:
        """Take rows with the model's inputs, in their order, at rising times."""
        model, memory = self.model, self.memory["model"]
        if isinstance(model, Estimator):
            findings = Findings(*model.estimate(stream, memory))
        else:
            findings = model.examine(stream, memory)
        return evidence.gather(findings, self.norms, self.memory["evidence"], detail)

    def weigh(self, residuals: Floats) -> Evidence:
        return evidence.gather(Findings(residuals), self.norms, self.memory["evidence"])

    def fork(self) -> "Observer":
        """A copy that goes on from here by itself."""
        twin = Observer.__new__(Observer)
        twin.model, twin.norms, twin.memory = self.model, self.norms, copied(self.memory)
        return twin
