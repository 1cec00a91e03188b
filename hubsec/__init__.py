"""Dispatch, false data injection and attack detection for energy hubs.

The names in `__all__` and the Gymnasium ids are the public interface. Each name is imported on
first use, because the solver and learning libraries take seconds to load.
"""

import importlib
from typing import TYPE_CHECKING

import gymnasium

from hubsec.errors import HubsecError, HubsecWarning, InfeasibleError, InputError, SolveError

if TYPE_CHECKING:
    from hubsec.attacks.attack import Attack
    from hubsec.cases import export_case, list_cases, load_case
    from hubsec.catalogue import load_detector, make_detector
    from hubsec.detectors.detector import Detector
    from hubsec.detectors.evidence import Evidence
    from hubsec.dispatch.exact import compare_link, solve_dispatch
    from hubsec.dispatch.model import DispatchModel
    from hubsec.dispatch.schedule import Schedule
    from hubsec.dispatch.settings import Solver
    from hubsec.dispatch.stochastic import solve_uncertain
    from hubsec.dispatch.swarm import solve_swarm
    from hubsec.envs.baselines3 import DetectionVecEnv
    from hubsec.envs.environment import Environment, load_environment
    from hubsec.envs.observation import Quantiser, observe
    from hubsec.evaluation.audit import audit
    from hubsec.evaluation.contest import contest
    from hubsec.evaluation.dataset import write_dataset
    from hubsec.evaluation.dataset_scores import score_dataset
    from hubsec.evaluation.defend import defend
    from hubsec.evaluation.detect import detect
    from hubsec.evaluation.estimate import estimate
    from hubsec.evaluation.evaluate import evaluate
    from hubsec.evaluation.labels import score_alarms
    from hubsec.evaluation.operators import compare_operators, load_operator, train_operator
    from hubsec.evaluation.power_flow import power_flow
    from hubsec.evaluation.simulate import simulate
    from hubsec.evaluation.train import train
    from hubsec.evaluation.upkeep import accept_change, update_model
    from hubsec.expansion.expand import expand
    from hubsec.formats.case_file import save_case
    from hubsec.formats.tables.options import TableOptions
    from hubsec.formats.tables.reader import read_table
    from hubsec.live.feeds import Follow, Pipe
    from hubsec.live.mqtt import Mqtt
    from hubsec.live.opcua import OpcUa
    from hubsec.live.watch import Watcher
    from hubsec.optimize.priority import priority_selection
    from hubsec.optimize.salp import salp_swarm
    from hubsec.optimize.unscented import sigma_points
    from hubsec.planning.harden import harden
    from hubsec.planning.size import size
    from hubsec.report.demo import demo
    from hubsec.report.results import write_report
    from hubsec.report.studies import run_study
    from hubsec.report.timeline import write_timeline
    from hubsec.sharing.share import share
    from hubsec.system.case import Case
    from hubsec.system.stream import Stream

__version__ = "0.1.0"
__all__ = [
    "Attack",
    "Case",
    "DetectionVecEnv",
    "Detector",
    "DispatchModel",
    "Environment",
    "Evidence",
    "Follow",
    "HubsecError",
    "HubsecWarning",
    "InfeasibleError",
    "InputError",
    "Mqtt",
    "OpcUa",
    "Pipe",
    "Quantiser",
    "Schedule",
    "SolveError",
    "Solver",
    "Stream",
    "TableOptions",
    "Watcher",
    "accept_change",
    "audit",
    "compare_link",
    "compare_operators",
    "contest",
    "defend",
    "demo",
    "detect",
    "estimate",
    "evaluate",
    "expand",
    "export_case",
    "harden",
    "list_cases",
    "load_case",
    "load_detector",
    "load_environment",
    "load_operator",
    "make_detector",
    "observe",
    "power_flow",
    "priority_selection",
    "read_table",
    "run_study",
    "salp_swarm",
    "save_case",
    "score_alarms",
    "score_dataset",
    "share",
    "sigma_points",
    "simulate",
    "size",
    "solve_dispatch",
    "solve_swarm",
    "solve_uncertain",
    "train",
    "train_operator",
    "update_model",
    "write_dataset",
    "write_report",
    "write_timeline",
]

_MODULES = {
    "attacks.attack": "Attack",
    "cases": "export_case list_cases load_case",
    "catalogue": "load_detector make_detector",
    "detectors.detector": "Detector",
    "detectors.evidence": "Evidence",
    "dispatch.exact": "compare_link solve_dispatch",
    "dispatch.model": "DispatchModel",
    "dispatch.schedule": "Schedule",
    "dispatch.settings": "Solver",
    "dispatch.stochastic": "solve_uncertain",
    "dispatch.swarm": "solve_swarm",
    "envs.baselines3": "DetectionVecEnv",
    "envs.environment": "Environment load_environment",
    "envs.observation": "Quantiser observe",
    "evaluation.contest": "contest",
    "evaluation.dataset": "write_dataset",
    "evaluation.dataset_scores": "score_dataset",
    "evaluation.audit": "audit",
    "evaluation.defend": "defend",
    "evaluation.estimate": "estimate",
    "evaluation.evaluate": "evaluate",
    "evaluation.detect": "detect",
    "evaluation.train": "train",
    "evaluation.upkeep": "accept_change update_model",
    "evaluation.labels": "score_alarms",
    "evaluation.operators": "compare_operators load_operator train_operator",
    "evaluation.power_flow": "power_flow",
    "evaluation.simulate": "simulate",
    "expansion.expand": "expand",
    "formats.case_file": "Case save_case",
    "formats.tables.options": "TableOptions",
    "formats.tables.reader": "read_table",
    "live.feeds": "Follow Pipe",
    "live.mqtt": "Mqtt",
    "live.opcua": "OpcUa",
    "live.watch": "Watcher",
    "optimize.priority": "priority_selection",
    "optimize.salp": "salp_swarm",
    "optimize.unscented": "sigma_points",
    "planning.harden": "harden",
    "planning.size": "size",
    "report.demo": "demo",
    "report.results": "write_report",
    "report.studies": "run_study",
    "report.timeline": "write_timeline",
    "sharing.share": "share",
    "system.stream": "Stream",
}

if not TYPE_CHECKING:

    def __getattr__(name):
        for module, names in _MODULES.items():
            if name in names.split():
                return getattr(importlib.import_module(f"hubsec.{module}"), name)
        raise AttributeError(f"module 'hubsec' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


gymnasium.register(
    "hubsec/Detection-v0",
    "hubsec.envs.detection:DetectionEnv",
    vector_entry_point="hubsec.envs.detection:DetectionVectorEnv",
)
gymnasium.register(
    "hubsec/Detection-v1",
    "hubsec.envs.detection:DetectionEnvV1",
    vector_entry_point="hubsec.envs.detection:DetectionVectorEnvV1",
)
gymnasium.register("hubsec/Attacker-v0", "hubsec.envs.attacker:AttackerEnv")
gymnasium.register("hubsec/Operator-v0", "hubsec.envs.operator:OperatorEnv")
