"""Every public name has a numpydoc docstring that matches its signature, and examples that run."""

import dataclasses
import doctest
import inspect
import os
import re
from functools import cached_property
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

import xqcvx
from xqcvx import plots

# A summary starts on the line of its quotation marks, and needs no longer description or cross-reference.
# Examples and parameters have stricter tests of their own.
IGNORED = {"GL01", "ES01", "SA01", "EX01", "PR01"}


def public_objects(module):
    """By full name: the module, all that it exports, and the members that the package gives its classes."""
    yield module.__name__, module
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from public_objects(value)
        elif inspect.isfunction(value):
            yield path, value
        elif inspect.isclass(value):
            yield path, value
            for owner in reversed(value.__mro__):
                for key, member in vars(owner).items() if owner.__module__.startswith("xqcvx") else ():
                    is_code = inspect.isfunction(member) or isinstance(member, property | cached_property)
                    if is_code and not key.startswith("_"):
                        yield f"{path}.{key}", member


PUBLIC = dict(public_objects(xqcvx))
EXPORTED = [name for name in PUBLIC if inspect.ismodule(PUBLIC.get(name.rpartition(".")[0]))]


def is_exception(value):
    return inspect.isclass(value) and issubclass(value, Exception)


def documented(name, section):
    entries = NumpyDocString(inspect.getdoc(PUBLIC[name]))[section]
    return [word.strip("* ") for entry in entries for word in entry.name.split(",")]


def test_the_search_finds_every_kind_of_name():
    kinds = ["load", "TailSpline", "TailSpline.band", "TailSpline.lam_", "files.Table", "Certificate.relative_gap"]
    assert {f"xqcvx.{name}" for name in kinds} <= set(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_numpydoc_and_matches_the_signature(name):
    value = PUBLIC[name]
    assert value.__doc__, "it has no docstring of its own"
    ignored = IGNORED | ({"SS03"} if value is xqcvx else set())  # its summary is a question
    assert [error for error in validate(name)["errors"] if error[0] not in ignored] == []
    if callable(value) and not is_exception(value):
        expected = [key for key in inspect.signature(value).parameters if key != "self" and not key.startswith("_")]
        is_record = dataclasses.is_dataclass(value) or hasattr(value, "_fields")
        found = documented(name, "Parameters") or (documented(name, "Attributes") if is_record else [])
        assert found == expected


@pytest.mark.parametrize("name", [name for name in EXPORTED if callable(PUBLIC[name])])
def test_each_function_and_class_has_an_example(name):
    assert is_exception(PUBLIC[name]) or ">>>" in "".join(NumpyDocString(inspect.getdoc(PUBLIC[name]))["Examples"])


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in (PUBLIC[name].__doc__ or "")])
def test_the_examples_run(name, scratch_folder, monkeypatch):
    if name == "xqcvx.datasets.load_beijing":
        folder = Path(os.environ.get("XQCVX_DATA") or Path(__file__).parents[3] / "shared" / "data")
        if not (folder / "beijing_pm25.csv").exists():
            pytest.skip("beijing_pm25.csv is not shipped; set XQCVX_DATA to the folder that holds it")
        monkeypatch.setenv("XQCVX_DATA", str(folder))
    # The namespace starts empty, so that a reader can paste any example as it stands.
    examples, report = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0), []
    result = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(examples, out=report.append)
    assert result.attempted and not result.failed, "".join(report)


@pytest.mark.parametrize(
    ("method", "function"),
    [
        ("plot", plots.plot_fit),
        ("plot_partial_effects", plots.plot_partial_effects),
        ("plot_diagnostics", plots.plot_diagnostics),
    ],
)
def test_the_options_of_a_plot_are_spelled_out(method, function):
    bullets = re.findall(r"^ +- (`.*?`):", inspect.getdoc(getattr(xqcvx.TailSpline, method)), flags=re.MULTILINE)
    keywords = {key for key, p in inspect.signature(function).parameters.items() if p.kind is p.KEYWORD_ONLY}
    assert set(re.findall(r"\w+", " ".join(bullets))) == keywords - {"n_jobs"}
