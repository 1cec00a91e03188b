import re
import tomllib
from pathlib import Path
from unittest import mock

import examples
import interface
import matplotlib as mpl
import matplotlib.pyplot as plt
import pytest
import reference

import hubsec
from hubsec.detectors.detector import KNOWN
from hubsec.studies.run import load_study

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("[em]*/README.md")])
WITH_EXAMPLES = [page for page in PAGES if examples.EXAMPLE.search(page.read_text())]
TOML = [
    pytest.param(text, id=page.stem)
    for page in PAGES
    for text in re.findall(r"```toml\n(.*?)```", page.read_text(), re.DOTALL)
]


def words(text):
    """Without the numbers, which differ a little between machines, and the lesser suspects."""
    return re.findall(r"[A-Za-z_]{2,}", re.sub(r"\|\S+", "", text))


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mpl.use("agg")
    with mock.patch.dict(KNOWN):  # to forget the examples' own detectors
        assert words(examples.renewed(page.read_text())) == words(page.read_text())
    plt.close("all")
    assert {picture.name for picture in tmp_path.glob("*.png")} == set(
        re.findall(r"\.\./pictures/(\S+)\)", page.read_text())
    )


@pytest.mark.parametrize("text", TOML)
def test_the_toml_examples_hold(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (file := Path("example.toml")).write_text(text)
    data = tomllib.loads(text)
    if "kind" in data:
        assert load_study(file).seeds
    elif "case" in data:
        assert hubsec.load_environment(file).tested
    elif "buses" in data:
        assert hubsec.solve_dispatch(file).status == "optimal"
        assert "expansion" not in data or hubsec.expand(file, workers=1).meets_target
    elif "active" in data:
        assert hubsec.Environment(case="single-hub", **data).active
    elif "profiles" in data:
        Path("load.csv").write_text("kW\n" + "5\n" * 24)
        data["profiles"]["wind"]["weather"] = "greensboro"
        assert len(hubsec.Case(buses=[{"name": "site", "demand_mw": "load"}], **data).profiles) == 6
    else:
        ((name, table),) = data.items()
        assert getattr(hubsec, name.title()).parse(table)


@pytest.mark.parametrize("name", reference.PAGES)
def test_the_reference_is_that_of_the_code(name):
    assert (reference.FOLDER / name).read_text() == reference.PAGES[name](), "run make docs"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_commands_shown_have_their_flags(page):
    known = interface.pinned()
    for word, rest in re.findall(
        r"(?:^|`|\$ )hubsec (cases export|[a-z-]+)([^`#\n]*)", page.read_text(), re.MULTILINE
    ):
        flags = re.findall(r" (--[a-z-]+)", rest)
        assert [flag for flag in flags if f"command hubsec {word} {flag}" not in known] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
