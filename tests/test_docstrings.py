"""Every public name explains its parameters and its result, and has an example."""

import dataclasses
import inspect
import re

import pytest

import map_em
import pm_bvecm as bv

PUBLIC = {
    **{name: getattr(home, name) for home in (bv, bv.plots, map_em) for name in home.__all__},
    **{f"Fit.{name}": member for name, member in vars(bv.Fit).items() if name[0] != "_"},
}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    thing = PUBLIC[name]
    text = inspect.getdoc(thing)
    assert text
    headings = re.findall(r"^(.+)\n-{4,}$", text, re.MULTILINE)
    assert len(headings) == len(set(headings))
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return
    assert "\nExamples\n--------\n>>> " in text
    if inspect.isfunction(thing) and inspect.signature(thing).return_annotation != "None":
        assert "\nReturns\n-------\n" in text
    heading = "Attributes" if dataclasses.is_dataclass(thing) else "Parameters"
    section = text.partition(f"\n{heading}\n")[2].partition("\n\n")[0]
    described = set(re.findall(r"\w+", " ".join(re.findall(r"^\S.*", section, re.MULTILINE))))
    called = thing.__init__ if name == "SpikeSlabGibbs" else thing
    assert described == set(inspect.signature(called).parameters) - {"self", "_"}
