"""The pages of the attackers' and the operators' studies."""

from hubsec.report import plots
from hubsec.report.page import Page
from hubsec.support import Tables

_RANGE = {"lowest_seed": "mean_damage_low", "highest_seed": "mean_damage_high"}
_DAMAGE = "mean damage per episode ($)"


def attackers_page(page: Page, tables: Tables) -> None:
    page.text(
        "Damage is the extra realised cost of one dispatch step planned on false readings, and is "
        "nothing if the attacker is caught first. Success is the share of episodes above the "
        "study's damage level. The random attacker strikes before any step; the other three "
        "choose theirs. A retrained detector meets the attackers that it has learned from."
    )
    damage = tables["damage"].rename(columns=_RANGE)
    damage = damage[damage["stage"].isin(["trained", "retrained"])]
    named = damage.assign(
        name=damage["detector"] + damage["stage"].map({"trained": "", "retrained": ", retrained"})
    )
    page.plot(
        plots.bars(named, "mean_damage", "name", _DAMAGE, "attacker"),
        "Mean damage by detector and attacker",
    )
    page.text("Ranges span the seeds.")
    page.table(damage)
    if "rounds" not in tables:
        return
    page.section(
        "Rounds",
        "In each round the detector is fitted anew on all strikes so far, at the same false-alarm "
        "budget, and an attacker is trained from scratch against it. The delay and the F-score "
        "are means over the ordinary training attacks.",
    )
    rounds = tables["rounds"].rename(columns=_RANGE)
    named = rounds.assign(name="round " + rounds["round"].astype(str))
    page.plot(
        plots.bars(named, "mean_damage", "name", _DAMAGE, "detector"),
        "A fresh attacker's mean damage after each round",
    )
    page.table(rounds)


def operators_page(page: Page, tables: Tables) -> None:
    page.text(
        "Cost is the realised cost of one day. The saving is against the rule, on the same days "
        "with the same noise. With refill, stores that end short of plan are filled at the day's "
        "highest price, and a surplus earns nothing. Ranges are 95% intervals."
    )
    costs = tables["costs"]
    others = costs[costs["operator"] != "rule"]
    named = others.assign(days=others["attacked"].map({False: "no attack", True: "attacked"}))
    page.plot(
        plots.bars(named, "saving", "operator", "saving against the rule ($ a day)", "days"),
        "Saving by operator, with and without attack",
    )
    page.table(costs)
