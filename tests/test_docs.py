import re
import shlex
from pathlib import Path
from unittest import mock

import interface
import pandas as pd
import pytest

import hubsec
from hubsec.detectors.detector import KNOWN

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("[em]*/README.md")])
EXAMPLES = [
    pytest.param(language, code, id=f"{page.stem}-{language}")
    for page in PAGES
    for language, code in re.findall(r"```(python|toml)\n(.*?)```", page.read_text(), re.DOTALL)
]


@pytest.fixture(autouse=True)
def _forget_the_examples_detectors():
    with mock.patch.dict(KNOWN):
        yield


@pytest.mark.parametrize(("language", "code"), EXAMPLES)
def test_the_examples_run(language, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if language == "toml":
        Path("case.toml").write_text(code)
        assert hubsec.solve_dispatch("case.toml").status == "optimal"
        assert "[expansion]" not in code or hubsec.expand("case.toml", workers=1).meets_target
    else:
        exec(code, names := {"__name__": "example"})
        assert names["hubsec"] is hubsec


def test_getting_started_works_in_an_empty_folder(cli):
    text = (ROOT / "docs/getting-started.md").read_text()
    Path("mine.py").write_text(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1])
    for command in "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)).splitlines():
        done = cli(*shlex.split(command)[1:])
        assert (done.code, "warning" in done.err) == (0, False), (command, done.err)
    attacked, alarms = pd.read_csv("today.csv")["label"] > 0, pd.read_csv("alarms.csv")["alarm"]
    assert alarms[attacked].mean() > 0.95
    assert alarms[: attacked.idxmax()].mean() < 0.01


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_commands_shown_have_their_flags(page):
    known = interface.pinned()
    for word, rest in re.findall(
        r"(?:^|`)hubsec (cases export|[a-z-]+)([^`#\n]*)", page.read_text(), re.MULTILINE
    ):
        flags = re.findall(r" (--[a-z-]+)", rest)
        assert [flag for flag in flags if f"command hubsec {word} {flag}" not in known] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
