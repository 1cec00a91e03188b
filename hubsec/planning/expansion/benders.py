"""Column-and-constraint generation (Algorithm 1), with bounds that hold for the integer problem.

Each iteration takes a plan from the master and runs it on every day, which gives new constraints:
cuts. Cuts cannot see a day's integers. When they teach nothing more and a gap is left, the days
that the master underrates most join it as columns, integers and all.
"""

import logging
import math
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hubsec.errors import InputError
from hubsec.formats.files import check_writable
from hubsec.formats.fingerprint import lasting_fingerprint
from hubsec.optimize.parallel import Workers
from hubsec.planning.expansion.days import (
    PlanCosts,
    SolvedDays,
    scout,
    ship,
    solve_days,
)
from hubsec.planning.expansion.hedging import hedged
from hubsec.planning.expansion.investment import InvestmentLevel
from hubsec.planning.expansion.master import Master, Proposal
from hubsec.planning.expansion.problem import Plan, Problem
from hubsec.planning.expansion.progress import Progress, Stage
from hubsec.planning.expansion.subproblem import Effort, Levels
from hubsec.support import Floats, Ints

MOST_HELD_COLUMNS = 60_000  # beyond this HiGHS cannot search the master in useful time
_LEVEL = 0.3  # how far from the lower bound to the best cost the next relaxed plan aims
_PULL = 0.1
_NODES = 200
_PATIENCE = 4
_EVALUATION_SWEEPS = 3.0  # what an evaluation is taken to cost, until one has been timed
_EFFORT = {Stage.SEARCHED: Effort.BRANCH, Stage.HELD: Effort.JOINT}
_log = logging.getLogger("hubsec")


@dataclass(frozen=True)
class Settings:
    """The arguments of `expand` that steer the search."""

    gap: float = 0.005
    time_limit_s: float | None = None
    hedging: bool = False
    cut_sets: bool = True
    workers: Workers = Workers()  # noqa: RUF009  (it is immutable)
    checkpoints: Path | None = None
    relaxed_days: bool = False  # leaves the days' integers out of the upper bound too

    def __post_init__(self) -> None:
        if not 1e-7 <= self.gap <= 1:
            raise InputError(f"gap is {self.gap:g}, but must be from 1e-07 to 1")
        if self.time_limit_s is not None and not self.time_limit_s > 0:
            raise InputError(f"time_limit_s is {self.time_limit_s:g}, but must be above 0")


class Benders:
    """Each iteration depends on `progress` alone, so a resumed search repeats an unbroken one.

    With a `view`, the days are that problem's, while the rules stay the investment's own.
    """

    def __init__(
        self, investment: InvestmentLevel, settings: Settings, view: Problem | None = None
    ) -> None:
        self.investment, self.settings = investment, settings
        self.problem = view or investment.problem
        self._shipped = ship(self.problem, cut_sets=settings.cut_sets)
        self._without_pressures = ship(self.problem, cut_sets=settings.cut_sets, pressures=False)
        self._deadline = time.time() + (settings.time_limit_s or math.inf)
        self._sweep_s = self._evaluation_s = 0.0
        self._checkpoint = None
        if settings.checkpoints:
            choices = self.problem.seed, settings.hedging, settings.cut_sets, settings.relaxed_days
            fixed = [(key, values.tolist()) for key, values in investment.fixed.items()]
            viewed = lasting_fingerprint(self.problem.case)
            key = lasting_fingerprint(investment.problem.case, viewed, choices, fixed)
            self._checkpoint = settings.checkpoints / f"{key}.checkpoint"
            check_writable(self._checkpoint)
        if self._checkpoint and self._checkpoint.exists():
            self.progress = Progress.load(self._checkpoint)
            _log.info("resuming after iteration %d", len(self.progress.history))
        else:
            none = np.zeros((len(self.problem.kinds), 0, len(self.problem.index)))
            self.progress = Progress(none, investment.cheapest())

    @property
    def levels(self) -> Levels:
        return self._shipped.open()

    def score(self, plan: Plan, *, relaxed: bool = False) -> PlanCosts:
        """Evaluate a plan with the effort that the best one got, or else `relaxed`."""
        assert self.progress.best is not None
        self._deadline = math.inf
        evaluation = self.solve_days(
            plan, Effort.RELAX if relaxed else self.progress.best.effort
        ).evaluation
        assert evaluation is not None
        return evaluation

    def run(self) -> str:
        """Iterate until the gap is met, and return "optimal", "time_limit" or "stalled"."""
        progress = self.progress
        progress.check_bounds()
        while progress.gap > self.settings.gap:
            if progress.stage == Stage.STALLED:
                return "stalled"
            last = self._short_of_time()
            if last and progress.best:
                return "time_limit"
            began = time.monotonic()
            relaxed = self._iterate(last=last)
            progress.check_bounds()
            self._record(relaxed, time.monotonic() - began)
        return "optimal"

    def _short_of_time(self) -> bool:
        """Whether only the evaluation of one more plan fits in."""
        needed = self._sweep_s + (self._evaluation_s or _EVALUATION_SWEEPS * self._sweep_s)
        return time.time() + needed > self._deadline

    def _record(self, relaxed: float, seconds: float) -> None:
        progress = self.progress
        row = {
            "iteration": len(progress.history) + 1,
            "lower_bound": progress.lower,
            "relaxed_cost": relaxed,
            "upper_bound": progress.upper,
            "held_days": len(progress.held),
            "time_s": seconds + (progress.history[-1]["time_s"] if progress.history else 0.0),
        }
        progress.history.append(row)
        shown = [
            f"{key.replace('_', ' ')} {row[key]:,.0f}"
            for key in list(row)[1:4]
            if math.isfinite(row[key])
        ]
        if math.isfinite(progress.gap):
            shown.append(f"gap {progress.gap:.2%}")
        _log.info("iteration %d, %.0f s: %s", row["iteration"], row["time_s"], ", ".join(shown))
        if self._checkpoint:
            progress.save(self._checkpoint)

    def total(self, plan: Plan, days: Floats) -> float:
        return float(self.problem.discount_factor @ (self.investment.cost(plan) + days.sum(axis=1)))

    def solve_days(self, plan: Plan, effort: Effort | None = None) -> SolvedDays:
        began, settings = time.monotonic(), self.settings
        found = solve_days(
            self.problem,
            self._shipped,
            plan,
            settings.workers,
            settings.gap / 20,
            effort,
            self._deadline,
        )
        if effort is None:
            self._sweep_s = time.monotonic() - began
        else:
            self._evaluation_s = time.monotonic() - began
        return found

    def _estimate(self, plan: Plan) -> float:
        """What the cuts make of a plan. That is its relaxed cost, once it has been swept."""
        days = (self.progress.cuts @ self.problem.parameters(plan).T).max(axis=1).T
        return self.total(plan, days)

    def _learn(self, plan: Plan, years: Ints, cuts: Floats) -> float:
        progress = self.progress
        kinds, places = np.indices(years.shape).reshape(2, -1)
        fresh = np.column_stack([years.ravel(), kinds, progress.cuts.shape[1] + places])
        progress.active = np.vstack([progress.active, fresh])
        progress.cuts = np.concatenate([progress.cuts, cuts], axis=1)
        if math.isfinite(progress.centre_cost):
            progress.centre_cost = self._estimate(progress.centre)
        if (cost := self._estimate(plan)) < progress.centre_cost:
            progress.centre, progress.centre_cost = plan, cost
        return cost

    def _scout(self, plan: Plan) -> float:
        began, settings, turn = time.monotonic(), self.settings, len(self.progress.history)
        years, cuts = scout(
            self.problem, self._without_pressures, plan, settings.workers, settings.gap / 20, turn
        )
        self._sweep_s = (time.monotonic() - began) * 2 * self.problem.terms.years / years.shape[1]
        return self._learn(plan, years, cuts)

    def _iterate(self, *, last: bool) -> float:
        """Try one plan, and return its cost with the days' integers relaxed."""
        progress = self.progress
        if not progress.history:
            return self._scout(progress.centre)
        allowed = self.settings.gap * abs(progress.centre_cost)
        master = Master(
            self.investment, self.problem, progress.cuts, progress.active, allowed / 100
        )
        progress.lower = max(progress.lower, master.relaxed_bound())
        open_gap = progress.centre_cost - progress.lower
        stuck = self._stuck(allowed)
        if progress.stage == Stage.RELAXED and open_gap > 0.3 * allowed and not (last or stuck):
            plan = master.nearest(progress.centre, progress.lower + _LEVEL * open_gap).plan
            progress.active = master.active
            return self._scout(plan)
        if progress.stage == Stage.RELAXED:
            progress.stage, progress.centre_cost = Stage.NEAR, math.inf
        if progress.held:
            master.hold(self.levels, progress.held)
        pull = _PULL if progress.stage == Stage.NEAR else 0.0
        nodes = None if progress.stage == Stage.HELD else _NODES
        proposal, bound = master.whole(progress.centre, pull, allowed / 20, nodes, self._deadline)
        progress.active, progress.lower = master.active, max(progress.lower, bound)
        if progress.gap <= self.settings.gap:
            return progress.centre_cost
        return self._try_whole(proposal, allowed, last=last)

    def _stuck(self, allowed: float) -> bool:
        """Whether the last iterations moved nothing, as can happen at the solver's tolerances."""
        rows = self.progress.history[-_PATIENCE:]
        figures = [[row["lower_bound"], row["relaxed_cost"], row["held_days"]] for row in rows]
        return len(rows) == _PATIENCE and np.allclose(figures, figures[0], 0, allowed / 1000)

    def _try_whole(self, proposal: Proposal, allowed: float, *, last: bool) -> float:
        progress, plan = self.progress, proposal.plan
        found = self.solve_days(plan, Effort.RELAX if self.settings.relaxed_days else None)
        cost = self._learn(plan, np.indices(found.cuts.shape[:2])[1], found.cuts)
        unforeseen = self.problem.discount_factor @ np.maximum(found.days - proposal.days, 0.0).sum(
            axis=1
        )
        settled = unforeseen <= allowed / (20 if progress.stage >= Stage.SEARCHED else 5)
        promising = cost < progress.upper - allowed / 10 and cost - progress.lower <= 0.7 * allowed
        settled, days = settled or self._stuck(allowed), found.days
        if found.evaluation:
            self._keep(found.evaluation)
        elif settled or promising or last:
            days = self._evaluate(plan).days
        if settled and progress.gap > self.settings.gap:
            self._move_on(days - proposal.days)
        return cost

    def _keep(self, evaluation: PlanCosts) -> None:
        if (cost := self.total(evaluation.plan, evaluation.days)) < self.progress.upper:
            self.progress.upper, self.progress.best = cost, evaluation

    def _evaluate(self, plan: Plan) -> PlanCosts:
        settings, plans = self.settings, [plan]
        if settings.hedging and self.problem.coupled:
            plans.append(
                hedged(self.problem, self._shipped, plan, settings.workers, settings.gap / 20)
            )
        effort = _EFFORT.get(Stage(self.progress.stage), Effort.DIVE)
        found = [each for tried in plans if (each := self.solve_days(tried, effort).evaluation)]
        for each in found:
            self._keep(each)
        return found[0]

    def _move_on(self, underrated: Floats) -> None:
        progress = self.progress
        if progress.stage < Stage.SEARCHED:
            progress.stage += 1
            return
        room = MOST_HELD_COLUMNS // self.levels.columns_per_day - len(progress.held)
        excess = underrated * self.problem.discount_factor[:, None]
        order = np.column_stack(np.unravel_index(np.argsort(-excess, axis=None), excess.shape))
        free = [day for day in map(tuple, order.tolist()) if day not in progress.held]
        # Enough days to close the gap if each were then rated in full, and at least one.
        missing = progress.upper - progress.lower - 0.5 * self.settings.gap * abs(progress.upper)
        wanted = 1 + int((np.cumsum([excess[day] for day in free]) < missing).sum())
        progress.held += (chosen := free[: max(min(wanted, room), 0)])
        progress.stage = Stage.HELD if chosen else Stage.STALLED
