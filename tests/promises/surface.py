"""Describe what programs can call: ``python -m tests.promises.surface`` prints it as JSON."""

import inspect
import json

import click

import map_em
import pm_bvecm as bv
from pm_bvecm.cli.main import cli


def _default(value):
    if isinstance(value, bv.Priors) and value == bv.Priors():  # it may gain fields
        return "Priors()"
    return repr(value).split(" at 0x")[0]


def _parameters(thing):
    if not callable(thing) or thing is bv.Fit:  # only fit and load make a Fit
        return []
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return []
    found = inspect.signature(thing.__init__ if thing is bv.SpikeSlabGibbs else thing)
    return [
        f"{one.name} {one.kind.name.lower()}"
        + ("" if one.default is one.empty else f" {_default(one.default)}")
        for one in found.parameters.values()
    ]


def _flags(command, path):
    if isinstance(command, click.Group):
        for name, inner in command.commands.items():
            yield from _flags(inner, f"{path} {name}")
    options = [one for one in command.params if isinstance(one, click.Option)]
    yield path, sorted(flag for one in options for flag in one.opts + one.secondary_opts)


def surface():
    """Return each public name's parameters, and each command's flags."""
    names = {
        f"{home.__name__}.{name}": getattr(home, name)
        for home in (bv, bv.plots, map_em)
        for name in home.__all__
    }
    names |= {f"Fit.{name}": member for name, member in vars(bv.Fit).items() if name[0] != "_"}
    return {
        "python": {name: _parameters(thing) for name, thing in names.items()},
        "commands": dict(_flags(cli, "pm-bvecm")),
    }


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
