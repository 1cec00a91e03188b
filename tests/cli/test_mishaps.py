"""Ctrl-C, a full disk and an unwritable folder: one line, and no file harmed."""

import os
import resource
import signal
import subprocess
import sys
import time

import pytest

HUBSEC = [sys.executable, "-m", "hubsec"]


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "arguments",
    [
        "simulate single-hub --hours 1 --out old.csv",
        "cases export metro --out old.csv",
        "dispatch smart-island --out .",
    ],
)
def test_a_full_disk_leaves_earlier_files_whole(tmp_path, arguments):
    def fill_up():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    for name in ("old.csv", "flows.csv"):
        (tmp_path / name).write_text("kept")
    before, quiet = files(tmp_path), os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run(
        [*HUBSEC, *arguments.split()],
        cwd=tmp_path,
        env=quiet,
        preexec_fn=fill_up,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr.count("\n"), files(tmp_path)) == (2, 1, before)
    assert ".csv: cannot be written: file too large" in done.stderr


def test_a_full_standard_output_is_one_line():
    with open("/dev/full", "w") as full:  # noqa: PTH123
        done = subprocess.run([*HUBSEC, "cases"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (2, "error: no space left on device\n")


@pytest.mark.parametrize(
    "arguments",
    [
        "demo",
        "dispatch single-hub",
        "evaluate single-hub",
        "size airport",
        "harden industrial-park",
        "share fourteen-microgrids",
        "expand metro",
        "simulate single-hub",
        "train --env single-hub",
    ],
)
def test_an_unwritable_folder_is_refused_before_the_work(cli, tmp_path, arguments):
    (tmp_path / "taken").write_text("a file")
    done = cli(*arguments.split(), "--out", "taken/out")
    done.refused("cannot be written", "taken is a file")
    assert (done.err.count("\n"), files(tmp_path)) == (1, {tmp_path / "taken": b"a file"})


def interrupted(arguments, folder, ready):
    """Press Ctrl-C as a terminal does, for the whole process group. Return what follows."""
    with subprocess.Popen(
        [*HUBSEC, *arguments.split()],
        cwd=folder,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            ready(process)
            os.killpg(process.pid, signal.SIGINT)
            lines = process.communicate(timeout=60)[1].splitlines()
        finally:
            process.kill()
    return process.returncode, [line for line in lines if not line.startswith("iteration")]


def test_ctrl_c_among_workers_keeps_the_checkpoint(tmp_path):
    def ready(process):
        assert any(line.startswith("iteration 2,") for line in process.stderr)

    assert interrupted("expand metro-small --workers 2 --out out", tmp_path, ready) == (
        130,
        ["interrupted"],
    )
    assert [path.suffix for path in files(tmp_path)] == [".checkpoint"]


def test_ctrl_c_stops_a_long_solve(tmp_path):
    found = interrupted("dispatch metro --gap 0 --out out", tmp_path, lambda _: time.sleep(10))
    assert (found, files(tmp_path)) == ((130, ["interrupted"]), {})
