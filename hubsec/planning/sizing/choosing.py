"""Finds the cheapest design: on representative days first, and then on the whole year."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from hubsec.dispatch.equations import Key
from hubsec.dispatch.schedule import Schedule
from hubsec.dispatch.settings import Solver
from hubsec.errors import InfeasibleError
from hubsec.optimize.highs import HighsSolver
from hubsec.optimize.long_programs import FLOOR
from hubsec.optimize.program import Solution
from hubsec.planning import economics
from hubsec.planning.sizing.design import NOTHING, Design
from hubsec.planning.sizing.model import SizingModel, peak_prices
from hubsec.planning.sizing.periods import Period, Periods
from hubsec.support import track
from hubsec.system.case import Case

_SHORT_STEPS = 400  # up to which a timeline is solved in one go
_MOST_YEARS = 3  # whole years in one model


def solve_design(case: Case, solver: Solver, *, only: tuple[str, ...] | None = None) -> Design:
    """Find the cheapest sizes, building `only` these devices if that is given."""
    return _Chooser(case, solver, only).design()


class _Chooser:
    """Holds a case's periods while its sizes are chosen and then billed."""

    def __init__(self, case: Case, solver: Solver, only: tuple[str, ...] | None) -> None:
        self._case, self._solver, self._only, self._periods = case, solver, only, Periods(case)
        self._planning, self._base = self._periods.planning, self._periods.network
        self._exclusive = False  # until a solution runs something both ways

    def design(self) -> Design:
        planning, periods = self._planning, self._periods
        groups = economics.operating_years(planning)
        if planning.days or not planning.whole_year:
            return self._solved(periods.typical(groups))
        if self._base.steps <= _SHORT_STEPS:
            return self._solved(periods.whole(groups))
        if len(groups) <= _MOST_YEARS:
            return self._solved(periods.whole(groups), self._guess(groups))
        # The last years have the highest load and the oldest plant, so they stay as they are.
        edges = {0, groups[len(groups) // 2].start, groups[-1].start, planning.years}
        while True:
            merged = [range(*ends) for ends in pairwise(sorted(edges))]
            chosen = self._solved(periods.whole(merged), self._guess(merged))
            billed = list(self._billed(chosen.sizes, groups))
            if len(billed) == len(groups):
                break
            failed = groups[len(billed)]
            if failed in merged:
                raise InfeasibleError(f"{self._case.name} is infeasible in year {failed.start + 1}")
            edges |= {failed.start, failed.stop}
        return replace(
            chosen,
            peaks={key: peak for each in billed for key, peak in each.peaks.items()},
            periods=[period for each in billed for period in each.periods],
            schedules=[plan for each in billed for plan in each.schedules],
            status="feasible",
        )

    def _model(self, periods: Sequence[Period], *, choosing: bool = True) -> SizingModel:
        model = SizingModel(
            self._planning, self._base, periods, choosing=choosing, exclusive=self._exclusive
        )
        if self._only is not None:
            model.hold({key: 0.0 for key in model.largest if key[0] not in self._only})
        return model

    def _guess(self, groups: Sequence[range]) -> dict[Key, float]:
        """The sizes that suit the representative days, with all decisions taken as fractions."""
        model = self._model(self._periods.typical(groups))
        model.program.integer[:] = False
        program, columns = model.program, [model.column(key) for key in model.largest]
        solver, sizes = HighsSolver(program), program.upper[columns]
        with suppress(InfeasibleError):  # a week of stock may do what one day's cannot
            sizes = solver.solve().values[columns]
            # The year's search starts with a little of everything.
            program.lower[columns] = np.minimum(FLOOR * max(*sizes, 1.0), program.upper[columns])
            sizes = solver.solve().values[columns]
        return dict(zip(model.largest, sizes.tolist(), strict=True))

    def _solved(self, periods: list[Period], guess: Mapping[Key, float] | None = None) -> Design:
        while True:
            model = self._model(periods)
            if self._is_one_way(model, solution := model.solve(self._solver, guess)):
                return self._read(model, periods, solution)

    def _is_one_way(self, model: SizingModel, solution: Solution) -> bool:
        """If not, the next model has the one-way rules."""
        sound = model.exclusive or not any(each.runs_both_ways(solution) for each in model.readers)
        self._exclusive |= not sound
        return sound

    def _billed(self, sizes: Mapping[Key, float], groups: Sequence[range]) -> Iterator[Design]:
        """Run the sizes through each group of years, up to the first that they cannot serve."""
        model = None
        for years in track(groups, "Billing each year"):
            periods = self._periods.whole([years])
            while True:
                model = model or self._model(periods, choosing=False)
                model.age(periods, sizes)
                try:
                    solution = model.solve(self._solver, sizes)
                except InfeasibleError:
                    return
                if self._is_one_way(model, solution):
                    break
                model = None
            yield self._read(model, periods, solution)

    def _read(self, model: SizingModel, periods: list[Period], solution: Solution) -> Design:
        values = np.where(solution.values > NOTHING, solution.values, 0.0)
        sizes = {key: float(values[model.column(key)]) for key in model.largest}
        named = zip(peak_prices(self._planning, periods), model.peaks, strict=True)
        peaks = {key: float(values[model.column(own)]) for key, own in named}
        status, gap = solution.status, solution.gap
        schedules = [
            Schedule(period.network, reader.flows(solution), reader.prices(solution), status, gap)
            for reader, period in zip(model.readers, periods, strict=True)
        ]
        return Design(self._case, sizes, peaks, periods, schedules, status, gap)
