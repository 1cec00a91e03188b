"""The salp swarm against mealpy's and on dispatch, and the unscented transform against sampling.

mealpy pins an old numpy but runs on a new one: pip install --no-deps mealpy==3.0.3
"""

import numpy as np
from common import main, timed

import hubsec

POPULATION, ITERATIONS, SIZE, SEEDS = 30, 500, 30, range(10)
# Each takes positions on the last axis. The optimum is moved off the centre, which would favour
# any search that averages.
FUNCTIONS = {
    "sphere": (100.0, lambda x: (x**2).sum(-1)),
    "rosenbrock": (
        30.0,
        lambda x: (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (x[..., :-1] - 1) ** 2).sum(-1),
    ),
    "rastrigin": (5.12, lambda x: (x**2 + 10 - 10 * np.cos(2 * np.pi * x)).sum(-1)),
    "ackley": (
        32.0,
        lambda x: (
            20
            + np.e
            - 20 * np.exp(-0.2 * np.sqrt((x**2).mean(-1)))
            - np.exp(np.cos(2 * np.pi * x).mean(-1))
        ),
    ),
    "griewank": (
        600.0,
        lambda x: 1 + (x**2).sum(-1) / 4000 - np.cos(x / np.sqrt(np.arange(1, SIZE + 1))).prod(-1),
    ),
}


def against_mealpy():
    from mealpy import SSO, FloatVar

    def contest(function, reach):
        ends = np.full(SIZE, reach)
        problem = {
            "obj_func": function,
            "bounds": FloatVar(-ends, ends),
            "minmax": "min",
            "log_to": None,
        }
        settings = {"population": POPULATION, "iterations": ITERATIONS}
        hubsec.salp_swarm(function, -ends, ends, iterations=1)  # compiles
        ours_s, ours = timed(
            lambda: [
                hubsec.salp_swarm(function, -ends, ends, **settings, seed=s).value for s in SEEDS
            ]
        )
        theirs_s, theirs = timed(
            lambda: [
                SSO.OriginalSSO(ITERATIONS, POPULATION).solve(problem, seed=s).target.fitness
                for s in SEEDS
            ]
        )
        return theirs_s / ours_s, {"hubsec": np.median(ours), "mealpy": np.median(theirs)}

    found = {}
    for name, (reach, function) in FUNCTIONS.items():
        shift = np.random.default_rng(0).uniform(-0.4, 0.4, SIZE) * reach
        found[name] = contest(function, reach)
        found[f"{name}_shifted"] = contest(lambda x, f=function, s=shift: f(x - s), reach)
    return {
        "ratios": {f"salp_{name}": ratio for name, (ratio, _) in found.items()},
        "median_best": {name: values for name, (_, values) in found.items()},
    }


def salp_dispatch():
    island = hubsec.load_case("smart-island")
    curve = [(0.25, 0.7), (0.5, 0.85), (0.75, 0.95), (1.0, 1.0)]
    hubs = [
        h.replace(chp=h.chp.replace(part_load=curve), boiler=h.boiler.replace(part_load=curve))
        for h in island.hubs
    ]
    cases = {
        "single-hub": "single-hub",
        "smart-island": island,
        "part-load": island.replace(hubs=hubs),
    }
    found = {}
    for name, case in cases.items():
        runs = [hubsec.solve_swarm(case, seed=seed) for seed in SEEDS]
        plain = [hubsec.solve_swarm(case, seed=seed, plain=True).saving_share for seed in SEEDS]
        found[name] = {
            "plain_median_saving_share": np.median(plain),
            "median_saving_share": np.median([run.saving_share for run in runs]),
            "least_saving_share": min(run.saving_share for run in runs),
            "worst_balance_error": max(run.schedule.max_balance_error for run in runs),
            "median_cost": np.median([run.schedule.total_cost for run in runs]),
        } | {key: getattr(runs[0], key) for key in ("rule_cost", "optimal_cost", "linear_cost")}
    return {"salp_dispatch": found}


def unscented():
    runs = {method: hubsec.solve_uncertain("smart-island", method) for method in ("ut", "mc")}
    keys = ("cost_mean", "cost_std", "solves")
    return {
        "uncertainty": {
            name: {key: getattr(run, key) for key in keys} for name, run in runs.items()
        }
    }


if __name__ == "__main__":
    main(
        __doc__, {"mealpy": against_mealpy, "salp_dispatch": salp_dispatch, "unscented": unscented}
    )
