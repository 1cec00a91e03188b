"""The main job from end to end: dispatch, meter, attack, detect, defend and report."""

from pathlib import Path
from typing import Any

import pandas as pd

from hubsec.catalogue import RECOMMENDED
from hubsec.envs.environment import load_environment
from hubsec.evaluation.metrics import overall
from hubsec.formats.files import PathLike, check_writable
from hubsec.report import plots, sections
from hubsec.report.folder import FORMAT_VERSION, write_folder
from hubsec.report.page import Page
from hubsec.studies import demo as study
from hubsec.studies.defence import RUNS


def _detection(page: Page, plants: pd.DataFrame) -> None:
    means = overall(plants, ["plant", "detector"])
    lead = means[means["detector"] == RECOMMENDED].set_index("plant")
    success = lead["mean_attack_success"]
    page.text(
        "The imperfect plant differs from its case in line data, efficiencies and losses. Its "
        "meters are off in gain and have heavy-tailed noise, and its days differ. Detectors get "
        "the case and a clean history. On the ideal plant they know everything but the noise, "
        "which is the limit."
    )
    page.figures(
        {
            "mean attack success, imperfect plant": f"{success['imperfect']:.0%}",
            "mean attack success, ideal plant": f"{success['ideal']:.0%}",
            "of clean time in alarm, imperfect plant": f"{lead['time_in_alarm']['imperfect']:.3%}",
        }
    )
    page.section(
        "Every kind of attack",
        f"{study.TRIALS} trials of each kind at 1, 3 and 10 noise deviations, so single cells are "
        f"rough. Thresholds are for one false alarm a day, checked on {study.FIELD_CLEAN_DAYS:g} "
        f"fresh days of the imperfect plant and {study.IDEAL_CLEAN_DAYS:g} of the ideal one. An "
        "attack succeeds if it is never caught in the time followed. The tiles are for glr. "
        "So few days show the false alarms only roughly.",
    )
    page.table(means)
    named = plants.assign(detector=plants["detector"] + ", " + plants["plant"])
    page.plot(
        plots.heat_map(named, "attack_success", "attack success (lower is better)"),
        "Attack success by attack, detector and plant",
    )


def _defence(page: Page, tables: dict[str, Any]) -> None:
    page.section(
        "Two attacks and their defence",
        "From hour 10 to hour 18 an attacker raises the readings of one heat and one water demand: "
        "by half, as in the paper, or quietly by a tenth over half an hour. The operator re-plans "
        "from the meters each hour; the plant follows true demand. On an alarm, the suspects' "
        "readings are restored from the other meters.",
    )
    page.text(
        "Each figure is what the attacked day cost above the normal one, in dollars. The range "
        "check and ignoring the demand meters need no detector. On the ideal plant forecasts are "
        "right on average, so both do well there. This is one day, and days differ widely."
    )
    costs = pd.DataFrame(tables["closed_loop"])
    costs[list(RUNS)] = costs[list(RUNS)].sub(costs["normal"], axis=0)
    page.table(costs[["plant", "attack", *RUNS, "recovered_share", "delay_s"]])
    page.text("The quiet attack on the imperfect plant, and the paper's on the ideal one:")
    for name in ("quiet_readings", "readings"):
        page.plot(plots.readings(tables[name]), "True, reported and restored readings, with alarms")
    page.text("Realised cost by carrier on the ideal plant, in dollars:")
    by_carrier = tables["by_carrier"]
    by_carrier.loc["total"] = by_carrier.sum()
    page.table(by_carrier.rename_axis("carrier").reset_index())


def demo(out: PathLike, *, case: str = "smart-island", seed: int = 0) -> dict[str, Any]:
    """Run the main job from end to end: dispatch, meter, attack, detect, defend and report.

    It takes about a minute and a half on two cores.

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
    tables, page = study.demo_results(environment, seed), Page(f"hubsec demo: {environment.title}")
    plants = pd.concat([tables[name].assign(plant=name) for name in ("imperfect", "ideal")])
    _detection(page, plants)
    _defence(page, tables)
    page.section(
        "More detectors, on the ideal plant",
        f"{study.BIAS_TRIALS} trials of a bias on one to three meters. " + sections.METHOD,
    )
    page.table(sections.with_intervals(tables["bias"], ["detector", "strength"], sections.HEADLINE))
    sections.bursts_section(page, tables["bursts"])
    link = tables["link"].rename_axis("carrier").reset_index()
    sections.dispatch_section(page, tables | {"link": link}, "Day-ahead dispatch")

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
