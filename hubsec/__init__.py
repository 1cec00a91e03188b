"""Dispatch, false data injection and attack detection for energy hubs.

The names in `__all__` and the Gymnasium ids are the public interface. Each name is imported on
first use, because the solver and learning libraries take seconds to load.
"""

import importlib
from typing import TYPE_CHECKING

import gymnasium

from hubsec.errors import HubsecError, HubsecWarning, InfeasibleError, InputError, SolveError

if TYPE_CHECKING:
    from hubsec.agents.deep import Dqn, Ppo
    from hubsec.agents.operator import TrainedOperator
    from hubsec.agents.sarsa import Sarsa
    from hubsec.agents.tuning import IpsSarsa
    from hubsec.attacks.attack import Attack
    from hubsec.cases import export_case, list_cases, load_case
    from hubsec.catalogue import make_detector
    from hubsec.defence.audit import audit
    from hubsec.defence.defend import Defence, defend
    from hubsec.defence.loop import Operation
    from hubsec.defence.security_index import Audit
    from hubsec.detectors.alarms import Alarms, Verdict
    from hubsec.detectors.detector import Detector
    from hubsec.detectors.evidence import Evidence
    from hubsec.detectors.loading import load_detector
    from hubsec.detectors.rules.autoencoder import Autoencoder
    from hubsec.detectors.rules.maximum import Maximum
    from hubsec.detectors.rules.neural.detector import Neural
    from hubsec.detectors.rules.signatures import Signatures
    from hubsec.detectors.rules.statistical import ChiSquare, Cusum, Glr, WindowedChiSquare
    from hubsec.detectors.rules.svm import OneClassSvm, Svm
    from hubsec.dispatch.exact import compare_link, solve_dispatch
    from hubsec.dispatch.model import DispatchModel
    from hubsec.dispatch.schedule import Schedule
    from hubsec.dispatch.settings import Solver
    from hubsec.dispatch.stochastic import UncertainDispatch, solve_uncertain
    from hubsec.dispatch.swarm import SwarmDispatch, solve_swarm
    from hubsec.envs.baselines3 import DetectionVecEnv
    from hubsec.envs.environment import Environment
    from hubsec.envs.loading import load_environment
    from hubsec.envs.observation import Quantiser, observe
    from hubsec.estimation.estimate import estimate
    from hubsec.estimation.state_estimate import StateEstimate
    from hubsec.evaluation.contest import contest
    from hubsec.evaluation.datasets.score import DatasetScores, score_dataset
    from hubsec.evaluation.datasets.write import write_dataset
    from hubsec.evaluation.evaluate import Evaluation, evaluate
    from hubsec.evaluation.operators import compare_operators, load_operator, train_operator
    from hubsec.formats.case_file import save_case
    from hubsec.formats.tables.options import TableOptions
    from hubsec.formats.tables.reader import read_table
    from hubsec.formats.tables.table import MeterTable
    from hubsec.monitoring.detect import Detection, detect
    from hubsec.monitoring.labels import score_alarms
    from hubsec.monitoring.live.feeds import Follow, Pipe
    from hubsec.monitoring.live.mqtt import Mqtt
    from hubsec.monitoring.live.opcua import OpcUa
    from hubsec.monitoring.live.watch import Watcher
    from hubsec.monitoring.train import train
    from hubsec.monitoring.upkeep import accept_change, update_model
    from hubsec.optimize.priority import Selection, priority_selection
    from hubsec.optimize.salp import SwarmResult, salp_swarm
    from hubsec.optimize.unscented import sigma_points
    from hubsec.planning.expansion.expand import expand
    from hubsec.planning.expansion.result import ExpansionPlan
    from hubsec.planning.hardening.harden import Hardening, harden
    from hubsec.planning.sharing.share import Shared, share
    from hubsec.planning.sizing.size import Sizing, size
    from hubsec.report.results import write_report
    from hubsec.report.timeline import write_timeline
    from hubsec.simulation.power_flow import PowerFlowResult, power_flow
    from hubsec.simulation.simulate import simulate
    from hubsec.studies.demo import demo
    from hubsec.studies.run import StudyResult, run_study
    from hubsec.system.billing import Billing
    from hubsec.system.case import Case
    from hubsec.system.expansion import Expansion
    from hubsec.system.general import Carrier, Converter, Demand, Source, Store
    from hubsec.system.grid import Bus, Connection, Generator, Line, Reserve
    from hubsec.system.hub import (
        CHP,
        Battery,
        Boiler,
        Desalination,
        DesalinationTank,
        GasSupply,
        GridWater,
        Hub,
        Tank,
        Transformer,
    )
    from hubsec.system.operation import Commitment
    from hubsec.system.pipes import Pipeline
    from hubsec.system.planning import Planning
    from hubsec.system.renewables import PV, Tidal, Wind
    from hubsec.system.series import Profile
    from hubsec.system.sharing import Sharing
    from hubsec.system.stream import Stream
    from hubsec.system.timeline import Timeline
    from hubsec.system.uncertainty import Uncertainty

__version__ = "0.2.0"
__all__ = [
    "CHP",
    "PV",
    "Alarms",
    "Attack",
    "Audit",
    "Autoencoder",
    "Battery",
    "Billing",
    "Boiler",
    "Bus",
    "Carrier",
    "Case",
    "ChiSquare",
    "Commitment",
    "Connection",
    "Converter",
    "Cusum",
    "DatasetScores",
    "Defence",
    "Demand",
    "Desalination",
    "DesalinationTank",
    "Detection",
    "DetectionVecEnv",
    "Detector",
    "DispatchModel",
    "Dqn",
    "Environment",
    "Evaluation",
    "Evidence",
    "Expansion",
    "ExpansionPlan",
    "Follow",
    "GasSupply",
    "Generator",
    "Glr",
    "GridWater",
    "Hardening",
    "Hub",
    "HubsecError",
    "HubsecWarning",
    "InfeasibleError",
    "InputError",
    "IpsSarsa",
    "Line",
    "Maximum",
    "MeterTable",
    "Mqtt",
    "Neural",
    "OneClassSvm",
    "OpcUa",
    "Operation",
    "Pipe",
    "Pipeline",
    "Planning",
    "PowerFlowResult",
    "Ppo",
    "Profile",
    "Quantiser",
    "Reserve",
    "Sarsa",
    "Schedule",
    "Selection",
    "Shared",
    "Sharing",
    "Signatures",
    "Sizing",
    "SolveError",
    "Solver",
    "Source",
    "StateEstimate",
    "Store",
    "Stream",
    "StudyResult",
    "Svm",
    "SwarmDispatch",
    "SwarmResult",
    "TableOptions",
    "Tank",
    "Tidal",
    "Timeline",
    "TrainedOperator",
    "Transformer",
    "UncertainDispatch",
    "Uncertainty",
    "Verdict",
    "Watcher",
    "Wind",
    "WindowedChiSquare",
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
    "agents.deep": "Dqn Ppo",
    "agents.operator": "TrainedOperator",
    "agents.sarsa": "Sarsa",
    "agents.tuning": "IpsSarsa",
    "attacks.attack": "Attack",
    "cases": "export_case list_cases load_case",
    "catalogue": "make_detector",
    "defence.audit": "audit",
    "defence.defend": "Defence defend",
    "defence.loop": "Operation",
    "defence.security_index": "Audit",
    "detectors.alarms": "Alarms Verdict",
    "detectors.detector": "Detector",
    "detectors.evidence": "Evidence",
    "detectors.loading": "load_detector",
    "detectors.rules.autoencoder": "Autoencoder",
    "detectors.rules.maximum": "Maximum",
    "detectors.rules.neural.detector": "Neural",
    "detectors.rules.signatures": "Signatures",
    "detectors.rules.statistical": "ChiSquare Cusum Glr WindowedChiSquare",
    "detectors.rules.svm": "OneClassSvm Svm",
    "dispatch.exact": "compare_link solve_dispatch",
    "dispatch.model": "DispatchModel",
    "dispatch.schedule": "Schedule",
    "dispatch.settings": "Solver",
    "dispatch.stochastic": "UncertainDispatch solve_uncertain",
    "dispatch.swarm": "SwarmDispatch solve_swarm",
    "envs.baselines3": "DetectionVecEnv",
    "envs.environment": "Environment",
    "envs.loading": "load_environment",
    "envs.observation": "Quantiser observe",
    "estimation.estimate": "estimate",
    "estimation.state_estimate": "StateEstimate",
    "evaluation.contest": "contest",
    "evaluation.datasets.score": "DatasetScores score_dataset",
    "evaluation.datasets.write": "write_dataset",
    "evaluation.evaluate": "Evaluation evaluate",
    "evaluation.operators": "compare_operators load_operator train_operator",
    "formats.case_file": "save_case",
    "formats.tables.options": "TableOptions",
    "formats.tables.reader": "read_table",
    "formats.tables.table": "MeterTable",
    "monitoring.detect": "Detection detect",
    "monitoring.labels": "score_alarms",
    "monitoring.live.feeds": "Follow Pipe",
    "monitoring.live.mqtt": "Mqtt",
    "monitoring.live.opcua": "OpcUa",
    "monitoring.live.watch": "Watcher",
    "monitoring.train": "train",
    "monitoring.upkeep": "accept_change update_model",
    "optimize.priority": "Selection priority_selection",
    "optimize.salp": "SwarmResult salp_swarm",
    "optimize.unscented": "sigma_points",
    "planning.expansion.expand": "expand",
    "planning.expansion.result": "ExpansionPlan",
    "planning.hardening.harden": "Hardening harden",
    "planning.sharing.share": "Shared share",
    "planning.sizing.size": "Sizing size",
    "report.results": "write_report",
    "report.timeline": "write_timeline",
    "simulation.power_flow": "PowerFlowResult power_flow",
    "simulation.simulate": "simulate",
    "studies.demo": "demo",
    "studies.run": "StudyResult run_study",
    "system.billing": "Billing",
    "system.case": "Case",
    "system.expansion": "Expansion",
    "system.general": "Carrier Converter Demand Source Store",
    "system.grid": "Bus Connection Generator Line Reserve",
    "system.hub": (
        "Battery Boiler CHP Desalination DesalinationTank GasSupply GridWater Hub Tank Transformer"
    ),
    "system.operation": "Commitment",
    "system.pipes": "Pipeline",
    "system.planning": "Planning",
    "system.renewables": "PV Tidal Wind",
    "system.series": "Profile",
    "system.sharing": "Sharing",
    "system.stream": "Stream",
    "system.timeline": "Timeline",
    "system.uncertainty": "Uncertainty",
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
