"""The public names, signatures and flags, as plain values."""

import inspect
from importlib import import_module

from tgp_top.cli.parser import build_parser

PACKAGES = ("", ".nn", ".transforms", ".evaluation", ".datasets", ".baselines", ".io", ".terms")
RESULTS = ("tgp_top.model.top.Explanation", "tgp_top.solvers.SolverResult")


def resolve(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe(thing):
    """The parameters of a call and, for a class, of each member that this package defines."""
    found = {"()": parameters(thing)}
    for owner in getattr(thing, "__mro__", ()):
        if owner.__module__.startswith("tgp_top"):
            for name in vars(owner):
                if not name.startswith("_"):
                    member = getattr(thing, name)
                    found[name] = parameters(member) if inspect.isroutine(member) else None
    return found


def names():
    packages = [import_module(f"tgp_top{suffix}") for suffix in PACKAGES]
    paths = [f"{package.__name__}.{name}" for package in packages for name in package.__all__]
    return {path: describe(resolve(path)) for path in (*paths, *RESULTS)}


def flags():
    [commands] = build_parser()._subparsers._group_actions
    return {
        command: {
            flag: {
                "action": type(action).__name__,
                "default": action.default,
                "required": action.required,
                "choices": action.choices and list(action.choices),
            }
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, parser in commands.choices.items()
    }
