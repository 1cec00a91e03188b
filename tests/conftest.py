import contextlib
import json
import os
import signal
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import interface
import pytest
from hypothesis import HealthCheck, settings

import hubsec
from hubsec.cli import main

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parents[1]


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("HUBSEC_DATA"):
        pytest.skip("HUBSEC_DATA is unset, so the public data is not here")
    return Path(os.environ["HUBSEC_DATA"])


@pytest.fixture(scope="session")
def hub():
    return hubsec.Environment(case="single-hub", calibration_days=4.0)


@pytest.fixture(scope="session")
def island():
    return hubsec.Environment(case="smart-island", calibration_days=4.0)


@pytest.fixture(scope="session")
def hub_glr(hub):
    return hubsec.make_detector("glr").fit(hub)


@pytest.fixture(scope="session")
def island_glr(island):
    return hubsec.make_detector("glr").fit(island)


@pytest.fixture
def short_data():
    """For tests that knowingly calibrate on too little."""
    with warnings.catch_warnings(action="ignore", category=hubsec.HubsecWarning):
        yield


@dataclass
class Finished:
    code: int
    out: str
    err: str
    command: str

    @property
    def json(self):
        assert self.code == 0, self.err
        found = json.loads(self.out)
        prefix = f"json {self.command} "
        pinned = {
            line.removeprefix(prefix) for line in interface.pinned() if line.startswith(prefix)
        }
        assert pinned <= found.keys()
        return found

    def refused(self, *words, code=2):
        assert (self.code, self.out) == (code, ""), self.err
        assert "Traceback" not in self.err
        for word in words:
            assert word in self.err


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["hubsec", *map(str, arguments)])
        with contextlib.ExitStack() as stack, pytest.raises(SystemExit) as stop:
            stack.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM))
            main()
        return Finished(stop.value.code or 0, *capsys.readouterr(), str(arguments[0]))

    return run


@pytest.fixture
def read(tmp_path):
    def write(content, **options):
        (path := tmp_path / "meters.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return hubsec.read_table(path, hubsec.TableOptions(**options))

    return write
