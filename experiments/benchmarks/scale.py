"""Time and peak memory of the DC test bed, from 30 to 3,000 buses.

Each figure comes from a fresh process on one thread. Times are CPU seconds, and compiled code is
in numba's cache by then.
"""

import multiprocessing
import re
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from common import main
from threadpoolctl import threadpool_limits

import hubsec

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from grids import write_grid

BUSES = (30, 118, 300, 600, 2100, 3000)
CALIBRATION_DAYS = 0.25
SCORED_S = 3600


def _peak_bytes():
    # On Linux, getrusage would count the parent's memory at the time that this process began.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measured(work, *arguments):
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        figures = work(*arguments)
    return figures | {"peak_mb": _peak_bytes() / 1e6}


def in_child(work, *arguments):
    """The figures that `work` returns in a process of its own, with that process's `peak_mb`."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, work, *arguments).result()


def _cpu(work):
    started = time.process_time()
    result = work()
    return time.process_time() - started, result


def _simulate(case):
    seconds, table = _cpu(lambda: hubsec.simulate(case, hours=SCORED_S / 3600))
    return {"seconds": seconds, "meters": len(table.stream.channels)}


def _train(case, model):
    environment = hubsec.Environment(case=case, calibration_days=CALIBRATION_DAYS)
    seconds, detector = _cpu(lambda: hubsec.train("glr", environment=environment))
    detector.save(model)
    return {"seconds": seconds, "model_mb": model.stat().st_size / 1e6}


def _score(case, model):
    stream = hubsec.simulate(case, hours=SCORED_S / 3600, seed=1).stream
    load_s, detector = _cpu(lambda: hubsec.load_detector(model))
    batch_s, _ = _cpu(lambda: detector.detect(stream))
    run, rows = detector.start(), 300
    live_s, _ = _cpu(lambda: [run.feed(stream[k : k + 1]) for k in range(rows)])
    return {
        "load_s": load_s,
        "batch_ms_per_sample": 1e3 * batch_s / len(stream),
        "live_ms_per_sample": 1e3 * live_s / rows,
    }


def _evaluate(case, settings):
    return {"seconds": _cpu(lambda: hubsec.evaluate(case, **settings))[0]}


def _compile(case):
    environment = hubsec.Environment(case=case, calibration_days=0.01)
    hubsec.evaluate(environment, attacks=["bias"], trials=1, clean_days=0.01)
    detector = hubsec.train("glr", environment=environment)
    detector.detect(hubsec.simulate(case, "bias", hours=0.1).stream)
    return {}


def _warm_cache(folder):
    for buses in (30, 118):  # one for each filter
        in_child(_compile, write_grid(folder, buses))


def sizes(buses=BUSES):
    """For each size: simulate an hour, train on six, and score an hour of 1 s readings.

    Both simulating and training dispatch the case; simulating includes the imports too.
    """
    found = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _warm_cache(folder)
        for count in buses:
            case, model = write_grid(folder, count), folder / "model.hubsec"
            found[f"buses_{count}"] = {
                "simulate": in_child(_simulate, case),
                "train": in_child(_train, case, model),
                "score": in_child(_score, case, model),
            }
    return {"sizes": found}


def evaluations(buses=(30, 300)):
    """`evaluate --trials 20` for each size, and the cost of the last against the first."""
    variants = {"default": {}, "glr_bias": {"detectors": ["glr"], "attacks": ["bias"]}}
    found, ratios = {}, {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _warm_cache(folder)
        for variant, settings in variants.items():
            runs = [
                in_child(_evaluate, write_grid(folder, count), settings | {"trials": 20})
                for count in buses
            ]
            found[variant] = {f"buses_{count}": run for count, run in zip(buses, runs, strict=True)}
            ratios[f"{variant}_cost_ratio"] = runs[-1]["seconds"] / runs[0]["seconds"]
    return {"evaluate": found | ratios}


if __name__ == "__main__":
    main(__doc__, {"sizes": sizes, "evaluations": evaluations})
