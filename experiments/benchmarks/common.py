"""What the benchmark scripts share."""

import argparse
import gc
import json
import os
import platform
import time

from threadpoolctl import threadpool_limits


def timed(work, repeats=1):
    """Return the median seconds that `work()` takes, and its last result."""
    seconds = []
    for _ in range(repeats):
        gc.collect()
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return sorted(seconds)[len(seconds) // 2], result


def main(description, sections):
    """Run the sections, each of which returns groups of figures, and print them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--only", nargs="+", choices=list(sections), help="run these sections")
    arguments = parser.parse_args()
    found = {"ratios": {}, "machine": {"cores": os.cpu_count(), "type": platform.machine()}}
    # Libraries write to the descriptor itself, so it is pointed away while they run.
    output = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    with threadpool_limits(1):
        for name in arguments.only or sections:
            for group, figures in sections[name]().items():
                found.setdefault(group, {}).update(figures)
    with output:
        print(json.dumps(found, indent=None if arguments.json else 2, default=float), file=output)
