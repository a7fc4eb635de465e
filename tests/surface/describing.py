"""Classes, functions and objects as JSON data, with no mention of where they are defined."""

import builtins
import inspect
from contextlib import suppress

import erstwhile


class _Shown(str):
    """A default whose repr is source text."""

    __repr__ = str.__str__


def _default(value):
    if value is inspect.Parameter.empty:
        return value
    if inspect.isclass(value):
        return _Shown(value.__name__)
    # pydantic shows a default that a factory makes as <factory>.
    return _Shown("..." if repr(value) == "<factory>" else repr(value))


def signature(function):
    bare = [
        each.replace(annotation=each.empty, default=_default(each.default))
        for each in inspect.signature(function).parameters.values()
    ]
    prefix = "async " if inspect.iscoroutinefunction(function) else ""
    return f"{prefix}{inspect.Signature(bare)}"


def public_bases(cls):
    """The classes among its ancestors that a program can name in `except` or `isinstance`."""
    return [
        base.__name__
        for base in cls.__mro__
        if base not in (object, BaseException, erstwhile.Transaction)
        and any(getattr(module, base.__name__, None) is base for module in (erstwhile, builtins))
    ]


def members(thing):
    """The public methods and attributes of an object, or of a class that programs subclass."""
    found = {"methods": {}, "attributes": []}
    if inspect.isclass(thing):
        found["attributes"] += [n for n in inspect.get_annotations(thing) if not hasattr(thing, n)]
    for name in dir(thing):
        # pydantic warns of its own deprecated members when they are read.
        if name.startswith(("_", "model_")):
            continue
        with suppress(AttributeError):
            member = getattr(thing, name)
            if inspect.ismethod(member) or inspect.isfunction(member):
                found["methods"][name] = {"signature": signature(member)}
            else:
                found["attributes"].append(name)
    return found
