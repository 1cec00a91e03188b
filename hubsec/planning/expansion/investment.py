"""Level 1: what is added and hardened in each year, and the rules that bind it (Eq. 1).

Decisions are cumulative, so nothing is built twice or taken back (Eq. 1b, 1c, 1u and 4k). Capital
is charged as an annuity in each year of the horizon from its building; budgets count it at once.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, NonNegativeIntegers

from hubsec.dispatch.equations import Equations, Key, Numbers
from hubsec.errors import InfeasibleError, some
from hubsec.optimize.conflict import find_conflict
from hubsec.optimize.highs import HighsSolver
from hubsec.optimize.program import Program, collector_paused
from hubsec.planning.economics import annuity
from hubsec.planning.expansion.problem import ELECTRICITY, ONE, Plan, Problem, net_output
from hubsec.support import Floats
from hubsec.system.billing import KILO
from hubsec.system.expansion import yearly
from hubsec.system.parts import Branch, Storage, Unit, rating

_MILLION = 1e6


def _steps(cumulative: list[Any]) -> list[Any]:
    return [now - was for now, was in zip(cumulative, [0.0, *cumulative], strict=False)]


class InvestmentLevel:
    """`capital` is what 1 of each decision costs at once, and `charge` what it costs a year.

    The `fixed` decisions are taken as made.
    """

    def __init__(self, problem: Problem, fixed: Plan | None = None) -> None:
        self.problem, self.fixed = problem, dict(fixed or {})
        self.capital: dict[Key, float] = {}
        self.charge: dict[Key, float] = {}
        self._price()
        self._rules: list[Key] = []
        with collector_paused():
            model = ConcreteModel()
            self._model = Equations(model, problem.terms.years, 1.0)
            for key in problem.index:
                self._model.variable(*key)
            self._declare_decisions()
            self._declare_adequacy()
            self._declare_policy()
            self.program = Program(model)
        self._numbers = Numbers(self._model, self.program)
        self.columns = self._numbers.columns
        self.decisions: list[Key] = [*self.capital, *((name, "level") for name in problem.coupled)]
        self.parameters = np.column_stack([self.columns[key] for key in problem.index])
        self._load()

    def _price(self) -> None:
        problem, rate = self.problem, self.problem.terms.discount_rate
        kw = {
            name: KILO
            * (
                part.limits(problem.network.step_h)[1]
                if isinstance(part, Storage)
                else rating(part)
            )
            for name, part in problem.network.devices.items()
        }
        for name, build in problem.builds.items():
            kwh = KILO * rating(problem.network.devices[name])
            cost = self.capital[name, "added"] = (
                build.cost_per_kw * kw[name] + build.cost_per_kwh * kwh
            )
            upkeep = build.upkeep_per_kw * kw[name]
            self.charge[name, "added"] = cost * annuity(rate, build.life_years) + upkeep
        for name, harden in problem.hardens.items():
            cost = self.capital[name, "protected"] = harden.cost_per_kw * kw[name]
            self.charge[name, "protected"] = cost * annuity(rate, harden.life_years)

    def _declare_decisions(self) -> None:
        model, problem = self._model, self.problem
        for name, build in problem.builds.items():
            added, part = model.variable(name, "added"), problem.network.devices[name]
            if build.whole or (isinstance(part, Unit) and part.switching):
                for each in added:
                    each.domain = NonNegativeIntegers
            years = zip(
                model.variables[name, "size"], added, problem.existing(name).tolist(), strict=True
            )
            model.require(name, "sum", (size - more == was for size, more, was in years))
            most = build.max_added_per_year or build.max_added
            chosen = [1.0] * model.steps
            if build.min_added:
                chosen = model.variable(name, "chosen", binary=True)
            steps = list(zip(_steps(added), chosen, strict=True))
            model.require(name, "min_added", (s - build.min_added * c >= 0 for s, c in steps))
            model.require(name, "max_added_per_year", (s - most * c <= 0 for s, c in steps))
        for name in problem.hardens:
            done = model.variable(name, "protected", binary=True)
            years = zip(
                model.variables[name, "hardened"],
                done,
                problem.existing(name).tolist(),
                strict=True,
            )
            model.require(name, "hardening", (share - there * d == 0 for share, d, there in years))
            model.require(name, "lasting hardening", (step >= 0 for step in _steps(done)))
        for store in (each for each in problem.network.stores if each.name in problem.coupled):
            pairs = list(
                zip(model.variables[store.name, "level"], self._size(store.name), strict=True)
            )
            model.require(store.name, "top", (e - store.capacity * size <= 0 for e, size in pairs))
            model.require(
                store.name, "bottom", (e - store.minimum * size >= 0 for e, size in pairs)
            )

    def _size(self, name: str) -> list[Any]:
        return self._model.variables.get((name, "size"), self._model.variables[ONE])

    def _total(self, weights: Iterable[tuple[str, float]], quantity: str = "size") -> Any:
        """By year, the weighted sum of the devices' sizes or of another of their variables."""
        variables = self._model.variables
        terms = [(0.0, variables[ONE])] + [
            (weight, self._size(name) if quantity == "size" else variables[name, quantity])
            for name, weight in weights
            if quantity == "size" or (name, quantity) in variables
        ]
        return np.array(list(self._model.sums(terms)), dtype=object)

    def _rule(self, owner: str, name: str, surplus: Any, needed: float | Floats = 0.0) -> None:
        """Require a surplus of at least `needed` in each year."""
        least = np.broadcast_to(needed, len(surplus)).tolist()
        years = zip(surplus, least, self._model.variables[ONE], strict=True)
        # The constant parameter gives a variable even to a rule that no decision touches.
        self._model.require(owner, name, (more + one >= need + 1 for more, need, one in years))
        self._rules.append((owner, name))

    def _firm(self, unit: Unit, carrier: str) -> float:
        credit = self.problem.terms.capacity_credit.get(unit.weather, 0.0) if unit.weather else 1.0
        return unit.capacity * net_output(self.problem.network, unit, carrier) * credit

    def _declare_adequacy(self) -> None:
        problem, terms, network = self.problem, self.problem.terms, self.problem.network

        def peak(buses: list[str], carrier: str) -> Floats:
            return problem.peak(buses) * problem.given[carrier, "demand"]

        for carrier, margin in terms.reserve_margin.items():  # Eq. 1d-1f
            drawn = (1 + margin) * terms.converter_load.get(carrier, 0.0)
            firm = ((unit.name, self._firm(unit, carrier)) for unit in network.units)
            supply = self._total((name, mw if mw > 0 else mw * drawn) for name, mw in firm)
            needed = (1 + margin) * peak(problem.buses(carrier), carrier)
            self._rule(carrier, "reserve_margin", supply, needed)
        for carrier, hours in terms.stock_h.items():  # Eq. 1v
            buses = problem.buses(carrier)
            held = self._total((s.name, s.capacity) for s in network.stores if s.node in buses)
            self._rule(carrier, "stock_h", held, hours * peak(buses, carrier))
        for zone, buses in problem.zones:
            if zone.local_supply:  # Eq. 1s
                inside = (unit for unit in network.units if set(unit.ports) & set(buses))
                supply = self._total((u.name, max(self._firm(u, ELECTRICITY), 0)) for u in inside)
                needed = yearly(zone.local_supply, terms.years) * peak(buses, ELECTRICITY)
                self._rule(f"zone {zone.name}", "local_supply", supply, needed)
            if zone.hardened_lines:  # Eq. 1x
                lines: list[Branch] = [n for n in network.lines if {n.start, n.end} & set(buses)]
                done = self._total(((line.name, 1.0) for line in lines), "protected")
                needed = np.ceil(yearly(zone.hardened_lines, terms.years) * len(lines) - 1e-9)
                self._rule(f"zone {zone.name}", "hardened_lines", done, needed)

    def _declare_policy(self) -> None:
        problem, terms, network = self.problem, self.problem.terms, self.problem.network
        if terms.renewable_target:  # Eq. 1m
            electric = [u for u in network.units if net_output(network, u, ELECTRICITY) >= 1]
            green = self._total((u.name, u.capacity) for u in electric if u.weather)
            plain = (
                u for u in electric if not u.weather and sum(r > 0 for r in u.ports.values()) == 1
            )
            asked = self._total((u.name, u.capacity) for u in plain) * yearly(
                terms.renewable_target, terms.years
            )
            self._rule("", "renewable_target", green - asked)
        for number, pairing in enumerate(terms.pairings, start=1):  # Eq. 1w
            added, leading = (
                self._total(
                    ((n, rating(network.devices[n])) for n in problem.named(names)), "added"
                )
                for names in (pairing.devices, pairing.of)
            )
            self._rule(f"pairing {number}", "share", added - pairing.share * leading)
        built, hardened = (
            self._total(
                ((n, cost / _MILLION) for (n, q), cost in self.capital.items() if q == kind), kind
            )
            for kind in ("added", "protected")
        )
        if terms.hardening_share:  # Eq. 1t, on what has been spent so far
            self._rule("", "hardening_share", hardened - terms.hardening_share * (built + hardened))
        if terms.budget_per_year:  # Eq. 1o
            unlimited = sum(cost * problem.largest(key[0]) for key, cost in self.capital.items())
            budget = yearly(terms.budget_per_year, terms.years, unlimited) / _MILLION
            self._rule(
                "", "budget_per_year", [-step for step in _steps(list(built + hardened))], -budget
            )

    def _load(self) -> None:
        problem, numbers = self.problem, self._numbers
        for key, values in zip(problem.index, problem.parameters({}).T, strict=True):
            decided = key[1] in ("hardened", "level") or (
                key[1] == "size" and key[0] in problem.builds
            )
            numbers.variable(*key, *((0.0, math.inf) if decided else (values, values)))
        for (name, kind), charge in self.charge.items():
            most = problem.builds[name].max_added if kind == "added" else 1.0
            whole = self.program.integer[self.columns[name, kind][0]]
            numbers.variable(
                name, kind, 0.0, most // 1 if whole else most, cost=charge * problem.discount_factor
            )
        for key, values in self.fixed.items():
            self.program.lower[self.columns[key]] = self.program.upper[self.columns[key]] = values

    def plan(self, values: Floats) -> Plan:
        """The decisions in a solution, with the solver's noise rounded away."""
        whole = self.program.integer & (np.abs(values - values.round()) < 1e-5)
        clean = np.where(whole, values.round(), values)
        clean = np.clip(clean, self.program.lower, self.program.upper) + 0.0
        return {key: clean[self.columns[key]] for key in self.decisions}

    def cost(self, plan: Plan) -> Floats:
        """Annuities and upkeep, by year."""
        charges = (charge * plan[key] for key, charge in self.charge.items() if key in plan)
        return sum(charges, np.zeros(self.problem.terms.years))

    def cheapest(self, gap: float = 0.05) -> Plan:
        """A plan that meets the rules at little cost, or else an error that names the conflict."""
        try:
            return self.plan(HighsSolver(self.program).solve(gap=gap).values)
        except InfeasibleError:
            raise InfeasibleError(self._conflict()) from None

    def _conflict(self) -> str:
        weights, rows = np.full(len(self.program.row_lower), 1e4), self._numbers.rows
        for key in self._rules:
            weights[rows[key]] = 1e3 if key[1] == "budget_per_year" else 1.0
        heading = f"{self.problem.case.name}: no plan meets the rules"
        if not (conflict := find_conflict(self.program, weights)):
            return f"{heading} with whole units and whole hardenings; raise the budget or max_added"
        found = []
        for owner, name in self._rules:
            at = rows[owner, name]
            years = (
                np.flatnonzero((conflict.violation[at] != 0) | (conflict.row_pressure[at] != 0)) + 1
            )
            if len(years):
                rule = f"{name} of {owner}" if owner else name
                found.append(f"{rule} (year {some(map(str, years), 3)})")
        return f"{heading} with what may be built: {'; '.join(found)}"
