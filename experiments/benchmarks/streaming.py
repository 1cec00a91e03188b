"""Time and peak memory of `hubsec detect` and `hubsec watch` as the input grows tenfold, and
`watch` on a broker: its pace, and what it loses when it is killed and the broker restarts.

It writes 1.5 GB of temporary files, and reads the peak from /proc, so it needs Linux. The last
two sections start mosquitto on loopback.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import broker_trials
import numpy as np
import pandas as pd
from common import main

import hubsec
from hubsec.formats.tables.writer import csv_writer

CHANNELS = 20
MEASURED = """if True:
    import atexit, sys
    from hubsec.cli import main
    atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
    main()
"""


def write(path, rows):
    rng, mixing = np.random.default_rng(rows), np.random.default_rng(0).normal(size=(4, CHANNELS))
    with csv_writer(path) as append:
        for first in range(0, rows, 10_000):
            values = (
                50 + rng.normal(size=(10_000, 4)) @ mixing + rng.normal(0, 0.3, (10_000, CHANNELS))
            )
            frame = pd.DataFrame(values.round(2)).add_prefix("meter ")
            frame.insert(
                0,
                "time",
                pd.to_datetime(np.arange(first, first + 10_000) + 1_700_000_000, unit="s"),
            )
            append(frame)


def run(arguments, stdin=None):
    started = time.perf_counter()
    printed = subprocess.check_output(
        [sys.executable, "-c", MEASURED, *map(str, arguments)], stdin=stdin
    )
    return {"seconds": time.perf_counter() - started, "peak_mb": int(printed.split()[-1]) / 1024}


def growing(command, sizes):
    with tempfile.TemporaryDirectory() as name:
        data, model, found = Path(name, "data.csv"), Path(name, "model.hubsec"), {}
        write(data, 300_000)
        hubsec.train(data=data).save(model)
        for rows in (10_000, *sizes):  # the first fills the compiler's cache
            write(data, rows)
            with data.open("rb") as source:
                arguments = (
                    [data, "--out", Path(name, "alarms.csv")] if command == "detect" else ["-"]
                )
                found[f"{rows} rows"] = run([command, model, *arguments], source)
    del found["10000 rows"]
    return {command: found}


if __name__ == "__main__":
    main(
        __doc__,
        {
            "detect": lambda: growing("detect", (10**6, 10**7)),
            "watch": lambda: growing("watch", (10**5, 10**6)),
            "pace": broker_trials.pace,
            "endurance": broker_trials.endurance,
        },
    )
