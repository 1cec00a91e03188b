"""`help()` explains everything public, and its examples hold."""

import doctest
import inspect
import re
from operator import attrgetter
from unittest import mock

import interface
import pytest
from numpydoc.docscrape import NumpyDocString
from pydantic import BaseModel

import hubsec
from hubsec.detectors.detector import KNOWN

PINNED = [line.removeprefix("python ") for line in interface.pinned() if line.startswith("python ")]
MEMBERS = sorted(line for line in PINNED if re.fullmatch(r"\w+\.\w+", line))
# Stable-Baselines3 documents its own interface.
MEMBERS = [name for name in MEMBERS if not name.startswith("DetectionVecEnv.")]


def explained(item):
    """The names in the Parameters and Attributes of a docstring."""
    sections = NumpyDocString(inspect.getdoc(item) or "")
    entries = [*sections["Parameters"], *sections["Attributes"]]
    return {name.strip(" *") for entry in entries if entry.desc for name in entry.name.split(",")}


def arguments(item):
    if isinstance(item, type) and issubclass(item, BaseModel):
        return set(item.model_fields)
    if isinstance(item, type) and issubclass(item, hubsec.Detector):
        return {"false_alarms", *item.Settings.model_fields}
    if item.__name__ in (*interface.RESULTS, "Schedule") or (
        isinstance(item, type) and issubclass(item, Exception)
    ):
        return set()
    return {
        name for name in inspect.signature(item).parameters if name != "self" and name[0] != "_"
    }


def method(name):
    owner, key = name.split(".")
    member = getattr(getattr(hubsec, owner), key, None)
    return member if inspect.isfunction(member) or inspect.ismethod(member) else None


@pytest.mark.parametrize("name", hubsec.__all__)
def test_a_public_name_explains_its_arguments_and_has_an_example(name):
    item = getattr(hubsec, name)
    assert arguments(item) - explained(item) == set()
    assert ">>>" in item.__doc__


def test_every_public_member_is_explained():
    missing = []
    for name in MEMBERS:
        owner, key = name.split(".")
        kind = getattr(hubsec, owner)
        if function := method(name):
            known = inspect.getdoc(function) and arguments(function) <= explained(function)
        else:
            member = getattr(kind, key, None)
            known = any(key in explained(base) for base in kind.__mro__[:2]) or (
                isinstance(member, property) and member.__doc__
            )
        if not known:
            missing.append(name)
    assert missing == []


def test_results_and_the_parts_of_a_case_can_be_imported():
    returned = [
        inspect.signature(item).return_annotation
        for item in attrgetter(*hubsec.__all__)(hubsec)
        if inspect.isfunction(item)
    ]
    fields = [
        field.annotation
        for model in (hubsec.Case, hubsec.Hub)
        for field in model.model_fields.values()
    ]
    names = set(re.findall(r"hubsec\.[\w.]+\.(\w+)", str(returned + fields)))
    assert len(names) > 40
    assert names - set(hubsec.__all__) == {"Scaled"}  # that is a form of series, not a part


WITH_EXAMPLES = [
    *hubsec.__all__,
    *(name for name in MEMBERS if ">>>" in (method(name).__doc__ or "")),
]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(attrgetter(name)(hubsec))
    example = doctest.DocTestParser().get_doctest(text, {"hubsec": hubsec}, name, None, 0)
    with mock.patch.dict(KNOWN):  # to forget the example's own detectors
        assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed
