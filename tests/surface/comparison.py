"""Whether today's surface keeps a released one. Both are JSON data.

Mappings and lists may grow, and any other value must stay, except under the keys in `RULES`.
"""

import ast
from dataclasses import dataclass
from itertools import zip_longest

ANY_TYPE = "any"


def breaks(released, current, path=()):
    """One line for each thing that a program written for `released` would miss."""
    if isinstance(released, dict) and isinstance(current, dict):
        for key, promised in released.items():
            place = " > ".join([*path, key])
            if key not in current:
                yield f"{place}: is gone"
            elif key in RULES and not isinstance(promised, dict):
                yield from (f"{place}: {fault}" for fault in RULES[key](promised, current[key]))
            else:
                yield from breaks(promised, current[key], (*path, key))
        return
    place = " > ".join(path)
    if isinstance(released, list) and isinstance(current, list):
        yield from (f"{place}: {item} is gone" for item in released if item not in current)
    elif released != ANY_TYPE:
        yield from (f"{place}: {fault}" for fault in _must_stay(released, current))


def _must_stay(released, current):
    if released != current:
        yield f"was {released!r}, and is {current!r}"


def _may_only_shrink(released, current):
    yield from (f"{name} is newly required" for name in current if name not in released)


@dataclass(frozen=True)
class Parameter:
    name: str
    default: str | None
    by_name: bool = True


@dataclass(frozen=True)
class Signature:
    awaited: bool
    positional: list[Parameter]
    keyword_only: list[Parameter]
    takes_more_positions: bool
    takes_more_keywords: bool

    @classmethod
    def parse(cls, text):
        """From text such as `async (id, *, actor=None)`."""
        [function] = ast.parse(f"def f{text.removeprefix('async ')}: ...").body
        given = function.args

        def parameter(argument, default):
            shown = None if default is None else ast.unparse(default)
            return Parameter(argument.arg, shown, by_name=argument not in given.posonlyargs)

        positional = [*given.posonlyargs, *given.args]
        defaults = [None] * (len(positional) - len(given.defaults)) + given.defaults
        return cls(
            awaited=text.startswith("async "),
            positional=list(map(parameter, positional, defaults)),
            keyword_only=list(map(parameter, given.kwonlyargs, given.kw_defaults)),
            takes_more_positions=given.vararg is not None,
            takes_more_keywords=given.kwarg is not None,
        )


def _signature_breaks(released, current):
    old, new = Signature.parse(released), Signature.parse(current)
    if old.awaited != new.awaited:
        yield "is no longer awaited" if old.awaited else "must now be awaited"
    if old.takes_more_positions and not new.takes_more_positions:
        yield "no longer takes *args"
    if old.takes_more_keywords and not new.takes_more_keywords:
        yield "no longer takes **kwargs"

    unmatched = {each.name: each for each in [*new.positional, *new.keyword_only]}
    for was, now in zip_longest(old.positional, new.positional):
        if was is None:
            if old.takes_more_positions:
                yield f"{now.name} takes the place of *args"
        elif now is None or (was.by_name and was.name != now.name):
            yield f"{was.name} has lost its position"
        else:
            yield from _parameter_breaks(was, unmatched.pop(now.name))
    for was in old.keyword_only:
        if was.name in unmatched:
            yield from _parameter_breaks(was, unmatched.pop(was.name))
        else:
            yield f"{was.name} is gone"
    for added in unmatched.values():
        if added.default is None:
            yield f"{added.name} is newly required"


def _parameter_breaks(was, now):
    if was.by_name and not now.by_name:
        yield f"{was.name} can no longer be given by name"
    if was.default is not None and was.default != now.default:
        yield f"the default of {was.name} was {was.default}, and is {now.default or 'gone'}"


RULES = {
    "signature": _signature_breaks,
    "class keywords": _signature_breaks,
    "requires": _may_only_shrink,
}
