"""The demo: detection and defence on an imperfect plant, and the same on the ideal one."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from hubsec.attacks.scenarios import QUIET, named_attack
from hubsec.catalogue import RECOMMENDED, fitted, make_detector
from hubsec.defence.defend import Defence, defend, defend_day
from hubsec.detectors.detector import Detector
from hubsec.dispatch.exact import compare_link
from hubsec.dispatch.long_tables import dispatch_tables
from hubsec.envs.environment import Environment
from hubsec.envs.loading import load_environment
from hubsec.evaluation.evaluate import QUICK_DETECTORS, Bench, select_attacks
from hubsec.evaluation.metrics import overall
from hubsec.evaluation.trials import count_false_alarms, run_trials
from hubsec.formats.files import PathLike, check_writable
from hubsec.optimize.parallel import Workers
from hubsec.report.demo import SampleSizes, page_of
from hubsec.report.folder import FORMAT_VERSION, write_folder
from hubsec.simulation.differences import Differences
from hubsec.studies.long_tables import burst_table, defence_tables
from hubsec.support import Ints

FIELD = Differences(
    reactance=0.05,
    efficiency=0.05,
    part_load=0.1,
    line_loss=0.02,
    distribution_loss=0.03,
    ramp_s=(10.0, 60.0),
    gain=0.01,
    offset=0.001,
    noise_degrees=5.0,
    noise_correlation=0.3,
    daily_demand=0.08,
    daily_weather=0.25,
    daily_cost=0.15,
    forecast_error=0.05,
)
"""The differences of envs/smart-island-field.toml."""

COMPARED = ("chi2", "cusum", RECOMMENDED)  # the first two are the classic baselines
TRIALS, BIAS_TRIALS = 20, 100
FIELD_CLEAN_DAYS, IDEAL_CLEAN_DAYS, _CALIBRATION_DAYS = 2.0, 3.0, 4.0


def _results(
    environment: Environment,
    detectors: Sequence[Detector],
    kinds: Sequence[str] | None,
    trials: int,
    clean: tuple[Ints, float],
    seed: int,
) -> pd.DataFrame:
    attacks = select_attacks(environment, kinds, None)
    outcomes = run_trials(environment, detectors, attacks, range(trials), seed)
    bench = Bench.of(environment, [detector.label for detector in detectors], attacks)
    return bench.tabulate(outcomes, *clean).results


def _outcome(plant: str, result: Defence) -> dict[str, Any]:
    figures = {"recovered_share": result.recovered_share, "delay_s": result.delay_s}
    return (
        {"plant": plant, "attack": result.attack.label} | result.cost | result.baselines | figures
    )


def _imperfect(environment: Environment, seed: int) -> dict[str, Any]:
    environment = environment.replace(differences=environment.differences or FIELD).drawn(seed)
    detectors = [make_detector(name) for name in COMPARED]
    fitted(environment, detectors, seed)
    clean = count_false_alarms(environment, detectors, FIELD_CLEAN_DAYS, seed), FIELD_CLEAN_DAYS
    plant, guard = environment.plant, detectors[COMPARED.index(RECOMMENDED)]
    span_s = 0.0, plant.clock.period * plant.clock.sample_s
    attacks = [named_attack(name, plant.meters, span_s) for name in ("heat-water", QUIET)]
    loud, quiet = defend_day(environment, attacks, guard, 0, seed)
    return {
        "imperfect": _results(environment, detectors, None, TRIALS, clean, seed),
        "closed_loop": [_outcome("imperfect", each) for each in (loud, quiet)],
        "quiet_readings": defence_tables(quiet, environment)["readings"],
    }


def _ideal(environment: Environment, seed: int) -> dict[str, Any]:
    environment = environment.replace(differences=None, calibration_days=_CALIBRATION_DAYS)
    detectors = [make_detector(name) for name in QUICK_DETECTORS]
    fitted(environment, detectors, seed)
    alarms = count_false_alarms(environment, detectors, IDEAL_CLEAN_DAYS, seed)
    rows = [QUICK_DETECTORS.index(name) for name in COMPARED]
    compared, guard = [detectors[k] for k in rows], detectors[QUICK_DETECTORS.index(RECOMMENDED)]
    defence = defend(environment, "heat-water", guard, seed=seed)
    link = compare_link(environment.case)
    return {
        "ideal": _results(
            environment, compared, None, TRIALS, (alarms[rows], IDEAL_CLEAN_DAYS), seed
        ),
        "bias": _results(
            environment, detectors, ["bias"], BIAS_TRIALS, (alarms, IDEAL_CLEAN_DAYS), seed
        ),
        "bursts": burst_table(environment, guard, seed),
        "link": link,
        "by_carrier": defence.by("carrier"),
        "defence_summary": defence.summary(),
        "closed_loop": [_outcome("ideal", defence)],
        **dispatch_tables(environment.scheduled_plant.schedule),
        **defence_tables(defence, environment),
    }


def _run(half: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    return half()


def _both_halves(environment: Environment, seed: int) -> dict[str, Any]:
    """Tables by name, and the defence's summary. The two halves run side by side."""
    halves = [partial(half, environment, seed) for half in (_imperfect, _ideal)]
    imperfect, ideal = Workers().map(_run, halves, "Running the imperfect and the ideal plant")
    return imperfect | ideal | {"closed_loop": imperfect["closed_loop"] + ideal["closed_loop"]}


def demo(out: PathLike, *, case: str = "smart-island", seed: int = 0) -> dict[str, Any]:
    """Run the main job from end to end: dispatch, meter, attack, detect, defend and report.

    The first run, which compiles, takes about two minutes on two cores.

    Parameters
    ----------
    out : str or Path
        The folder for `report.html` and `summary.json`.
    case : str, optional
        A case or an environment with hubs that serve heat and water.
    seed : int, optional
        Draws the plant, the training data and the trials.

    Returns
    -------
    dict
        The summary. `plants` has every kind of attack on the imperfect and the ideal plant, and
        `overall` their means. `results` and the costs are those of the ideal plant. `closed_loop`
        has the paper's attack and the quiet one beside their baselines.

    Examples
    --------
    >>> summary = hubsec.demo("out/demo")  # doctest: +SKIP
    """
    check_writable(Path(out, "report.html"))
    environment = load_environment(case)
    tables = _both_halves(environment, seed)
    plants = pd.concat([tables[name].assign(plant=name) for name in ("imperfect", "ideal")])
    effort = SampleSizes(TRIALS, BIAS_TRIALS, FIELD_CLEAN_DAYS, IDEAL_CLEAN_DAYS)
    page = page_of(environment.title, plants, tables, effort)
    summary = {
        "format_version": FORMAT_VERSION,
        "case": environment.title,
        "seed": seed,
        "overall": overall(plants, ["plant", "detector"]).to_dict("records"),
        "plants": plants.to_dict("records"),
        **tables["defence_summary"],
        "closed_loop": tables["closed_loop"],
        "results": tables["bias"].to_dict("records"),
        "link": tables["link"].to_dict(),
    }
    write_folder(out, page, {}, summary)
    return summary
