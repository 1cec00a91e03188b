"""What the site adds to Sphinx: equations as MathML, and the reference of the Python interface."""

import inspect
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

import hubsec

_PINNED = Path(__file__).parents[2] / "tests/released/interface.txt"
# Each page's title, and the packages whose public names it holds.
_TOPICS = {
    "cases": ("Cases and their parts", ("system", "cases", "formats.case_file")),
    "dispatch": ("Dispatch and optimisers", ("dispatch", "optimize")),
    "test-bed": ("Simulation and evaluation", ("simulation", "attacks", "envs", "evaluation")),
    "detectors": ("Detectors and agents", ("detectors", "agents", "catalogue")),
    "monitoring": ("Your own data", ("system.stream", "formats", "monitoring", "estimation")),
    "defence": ("The closed loop", ("defence",)),
    "planning": ("Planning", ("planning",)),
    "studies": ("Studies, reports and errors", ("studies", "report", "errors")),
}


def _topic(name: str) -> str:
    """The page with the longest package name that the object's module begins with."""
    module = getattr(hubsec, name).__module__.removeprefix("hubsec.")
    places = {package: page for page, (_, packages) in _TOPICS.items() for package in packages}
    return places[max((package for package in places if module.startswith(package)), key=len)]


def _is_method(member: object) -> bool:
    return inspect.isfunction(member) or inspect.ismethod(member)


def _entry(name: str, pinned: str) -> str:
    item = getattr(hubsec, name)
    if not isinstance(item, type):
        return f".. autofunction:: hubsec.{name}\n"
    # Attributes are in the class's docstring, so only its pinned methods are listed.
    members = re.findall(rf"^python {name}\.(\w+)$", pinned, re.MULTILINE)
    methods = [key for key in members if _is_method(getattr(item, key, None))]
    if name == "DetectionVecEnv":  # Stable-Baselines3 documents its own methods
        methods = []
    signature = (
        "" if f"python {name}(" in pinned and not issubclass(item, hubsec.Detector) else "(...)"
    )
    listed = "".join(f"\n   .. automethod:: {key}\n" for key in methods)
    return f".. autoclass:: hubsec.{name}{signature}\n{listed}"


def _write_python_pages(app: Sphinx) -> None:
    folder, pinned = Path(app.srcdir, "reference/python"), _PINNED.read_text()
    folder.mkdir(exist_ok=True)
    entries = defaultdict(list)
    for name in sorted(hubsec.__all__, key=str.swapcase):  # functions first
        entries[_topic(name)].append(_entry(name, pinned))
    for page, (title, _) in _TOPICS.items():
        text = "\n".join([title, "=" * len(title), "", *entries[page]])
        (folder / f"{page}.rst").write_text(text, encoding="utf-8")


def _inline_math(writer: Any, node: nodes.math) -> None:
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _display_math(writer: Any, node: nodes.math_block) -> None:
    # Equations that stand side by side are separate, so that they wrap on a narrow screen.
    equations = [convert(each, display="block") for each in node.astext().split(r"\qquad")]
    writer.body.append(f'<div class="math">{"".join(equations)}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_inline_math, None), (_display_math, None))
    app.connect("builder-inited", _write_python_pages)
