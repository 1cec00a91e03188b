"""Reading a file, and starting a command, beside the first release; and memory on many tags.

It takes that release from git, so it needs a clone. It reads the peak from /proc, on Linux.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from common import main

ROOT, RELEASE = Path(__file__).parents[2], "8084573"
MEASURED = """if True:
    import sys, time
    from hubsec import read_table
    for _ in range(int(sys.argv[2])):
        started = time.process_time()
        read_table(sys.argv[1])
        print(time.process_time() - started)
    print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
GERMAN = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}
WIDE = {
    "1,000 rows of 10": (1000, 10, {}),
    "500,000 rows of 10": (500_000, 10, {}),
    "20,000 rows of 300": (20_000, 300, {}),
    "100,000 rows of 10, decimal commas": (100_000, 10, GERMAN),
}


def measure(source, path, repeats):
    """The least seconds of reading, and the peak in MB, with the package in `source`."""
    command = [sys.executable, "-c", MEASURED, path, str(repeats)]
    *seconds, peak_kb = map(float, subprocess.check_output(command, cwd=source).split())
    return min(seconds), peak_kb / 1024


@contextmanager
def first_release():
    """A temporary folder that holds its package."""
    with tempfile.TemporaryDirectory() as name:
        packed = subprocess.check_output(["git", "archive", RELEASE, "hubsec"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(name, filter="data")
        yield name


def wide():
    rng, ratios = np.random.default_rng(0), {}
    with first_release() as name:
        for label, (rows, width, style) in WIDE.items():
            values = rng.normal(rng.uniform(10, 3000, width), 9, (rows, width)).round(2)
            time = pd.date_range("2024", periods=rows, freq="min", name="time")
            pd.DataFrame(values, time).add_prefix("m").to_csv(path := Path(name, "a.csv"), **style)
            rounds = [[measure(each, path, 4)[0] for each in (name, ROOT)] for _ in range(3)]
            released, present = np.min(rounds, axis=0)
            ratios[label] = released / present
    return {"ratios": ratios}


def own_stamps():
    """5,000 tags every minute, of which no two have the same stamp."""
    tags, scans = np.tile(np.arange(5000), 200), np.repeat(np.arange(200), 5000)
    time = pd.to_datetime(1_715_558_400_000 + scans * 60_000 + tags * 10, unit="ms")
    frame = pd.DataFrame({"tag": [f"m{k}" for k in tags], "time": time, "value": tags + 0.5})
    with tempfile.TemporaryDirectory() as name:
        frame.to_csv(path := Path(name, "a.csv"), index=False)
        seconds, peak_mb = measure(ROOT, path, 1)
    return {"own_stamps": {"readings": len(frame), "seconds": seconds, "peak_mb": peak_mb}}


def command_s(source, arguments):
    """The processor time of a whole command, with the package in `source`."""
    before = os.times()
    command = [sys.executable, "-m", "hubsec", *arguments]
    subprocess.run(command, cwd=source, check=True, capture_output=True)
    after = os.times()
    return (
        after.children_user + after.children_system - before.children_user - before.children_system
    )


def start_up():
    """On 200 rows, so that nearly all of the time goes before the file is read."""
    model, readings = (ROOT / "tests/released/v1" / each for each in ("glr.hubsec", "readings.csv"))
    seconds, ratios = {}, {}
    with first_release() as name:
        for command, *files in (("inspect", readings), ("detect", model, readings)):
            # The first round compiles, and the least time leaves it out.
            rounds = [
                [command_s(each, [command, *files]) for each in (name, ROOT)] for _ in range(6)
            ]
            released, seconds[command] = np.min(rounds, axis=0)
            ratios[command] = released / seconds[command]
    return {"start_up_s": seconds, "ratios": ratios}


if __name__ == "__main__":
    main(__doc__, {"wide": wide, "own_stamps": own_stamps, "start_up": start_up})
