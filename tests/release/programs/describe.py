"""Prints the commands and Python names of the bb-mq that this interpreter finds, as JSON.

Each subject, such as a command or a method, lists what it `offers` and what it `requires`.
"""

import inspect
import json
from importlib.metadata import distribution

import click

import bb_mq

SPECIAL_METHODS = ("__enter__", "__exit__", "__aenter__", "__aexit__", "__str__", "__hash__")
TUNABLE = ("timeout", "batch_items")  # No result depends on their defaults.
surface = {}


def add(subject, offers=(), requires=()):
    surface[subject] = {"offers": sorted(offers), "requires": sorted(requires)}


def default_of(name, value):
    is_plain = isinstance(value, str | int | float) and name not in TUNABLE
    return [f"default {value!r}"] if is_plain and value is not False else []


def describe_command(path, command):
    offers, requires, position = [], [], 0
    context = click.Context(command, **command.context_settings)
    for parameter in command.get_params(context):
        names = [*parameter.opts, *parameter.secondary_opts]
        if isinstance(parameter, click.Argument):
            position += 1
            names = [f"argument {position}"]
        traits = ["alone" if getattr(parameter, "is_flag", False) else "with a value"]
        traits += ["repeated"] * (parameter.multiple or parameter.nargs == -1)
        traits += [f"choice {choice}" for choice in getattr(parameter.type, "choices", ())]
        traits += default_of(parameter.name, parameter.default)
        offers += [f"{name} {trait}" for name in names for trait in traits]
        requires += names[:1] * parameter.required
    add(path, offers, requires)
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            describe_command(f"{path} {name}", command.get_command(context, name))


def describe_callable(path, function):
    offers, requires = ["a call"], []
    if inspect.iscoroutinefunction(function):
        offers = ["a call to await"]
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            offers.append(f"any {each.kind.description} arguments")
            continue
        if each.kind != each.KEYWORD_ONLY:
            offers.append(f"{each.name} at position {position}")
        if each.kind != each.POSITIONAL_ONLY:
            offers.append(f"{each.name} by keyword")
        offers += [f"{each.name} {trait}" for trait in default_of(each.name, each.default)]
        requires += [each.name] * (each.default is each.empty)
    add(path, offers, requires)


def describe_class(path, cls):
    names = {*dir(cls), *getattr(cls, "__dataclass_fields__", ())}
    if issubclass(cls, Exception):
        names |= vars(cls("a reason")).keys()
    names = {name for name in names if not name.startswith("_")}
    names |= {name for name in SPECIAL_METHODS if getattr(cls, name, None)}
    bases = [name for name in bb_mq.__all__ if getattr(bb_mq, name) in cls.__mro__[1:]]
    offers = [f"attribute {name}" for name in names] + [f"base {name}" for name in bases]
    if hasattr(cls, "exit_status"):
        offers.append(f"exit status {cls.exit_status}")
    add(path, offers)
    for name in [*names, "__init__"]:
        member = getattr(cls, name, None)
        if inspect.isfunction(member) or inspect.ismethod(member):
            describe_callable(f"{path}.{name}", member)


for script in distribution("bb-mq").entry_points.select(group="console_scripts"):
    describe_command(script.name, script.load())
for public in bb_mq.__all__:
    thing = getattr(bb_mq, public)
    (describe_class if inspect.isclass(thing) else describe_callable)(f"bb_mq.{public}", thing)
print(json.dumps(surface))
