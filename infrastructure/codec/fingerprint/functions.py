"""Describes the application's functions: what each says, and the values that it names."""

import sys
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

from erstwhile.infrastructure.codec.fingerprint import source, usage
from erstwhile.infrastructure.codec.fingerprint.libraries import Libraries
from erstwhile.infrastructure.codec.fingerprint.objects import (
    MISSING,
    Variable,
    attributes_of,
    defaults_of,
    in_order,
    outer_variable,
)
from erstwhile.infrastructure.codec.fingerprint.ownership import Ownership
from erstwhile.infrastructure.codec.fingerprint.shapes import EMPTY_FACTORIES
from erstwhile.infrastructure.codec.fingerprint.state import Call, State, StateFinder, place_of
from erstwhile.infrastructure.codec.fingerprint.syntax import Outline, Use
from erstwhile.infrastructure.codec.fingerprint.usage import Chain, Names, Usage


class Functions:
    """`names` gathers what the functions name, and `state` is what the `entry_points` change."""

    def __init__(
        self,
        describe: Callable[[object], object],
        ownership: Ownership,
        libraries: Libraries,
        entry_points: list[Call],
    ) -> None:
        self._describe, self._ownership, self._libraries = describe, ownership, libraries
        self._definition_of = cache(source.definition_of)
        self._usage_of = cache(self._read_usage)
        self._finder = StateFinder(ownership, self._usage_of)
        self._parameters: list[dict[str, object]] = []
        self._tables: dict[tuple[int, Use], object] = {}
        self._state_numbers: dict[tuple[int, str], int] = {}
        self.names = Names()
        self.state = self._finder.changed_by(entry_points)

    def of(self, function: FunctionType) -> object:
        """One function."""
        used, definition = self._usage_of(function), self._definition_of(function)
        self.names.add(used.names)
        changed = self._finder.changed_near(function)
        resolve = partial(self._resolve, function, changed)
        body: object
        if definition is None:
            # Bytecode is just as safe, but another version of Python gives other bytes.
            outer = [resolve(Chain(name), Use.WHOLE) for name in sorted(used.outer)]
            body = sys.implementation.cache_tag, self._bytecode(function.__code__), outer
        else:
            outline = Outline(used, resolve)
            body = outline.of(definition)
            self._parameters.append(outline.parameters)
        return body, self._defaults(function, changed), self._module_if_searched(function, used)

    def keywords(self) -> object:
        """A parameter's name counts only if some call may give it as a keyword."""
        names = self.names
        return [
            [(name, n) for name, n in each.items() if names.any_keyword or name in names.keywords]
            for each in self._parameters
        ]

    def _read_usage(self, function: FunctionType) -> Usage:
        definition, code = self._definition_of(function), function.__code__
        return usage.of_source(definition, code) if definition else usage.of_bytecode(code)

    def _defaults(self, function: FunctionType, changed: State) -> object:
        positions = {name: n for n, name in enumerate(function.__code__.co_varnames)}
        return [
            (positions.get(name), "state" if id(value) in changed.filled else self._describe(value))
            for name, value in defaults_of(function).items()
        ]

    def _module_if_searched(self, function: FunctionType, used: Usage) -> object:
        """`globals()[name]` and `getattr(sys.modules[__name__], name)` can reach all of it."""
        if not used.names.any_attribute or used.outer.isdisjoint({"globals", "eval", "__name__"}):
            return None
        return self._describe(sys.modules.get(function.__globals__.get("__name__", "")))

    def _bytecode(self, code: CodeType) -> object:
        constants = [
            self._bytecode(each) if isinstance(each, CodeType) else self._describe(each)
            for each in code.co_consts
        ]
        signature = code.co_argcount, code.co_kwonlyargcount, code.co_flags, code.co_varnames
        names = code.co_names, code.co_freevars
        return code.co_code, code.co_exceptiontable, signature, names, constants

    def _resolve(self, function: FunctionType, changed: State, chain: Chain, use: Use) -> object:
        """`settings.RATE` stands for that one value, and not for all of `settings`."""
        variable, rest = outer_variable(function, chain.name), list(chain.attributes)
        while not (changed.has(variable) or self.state.has(variable)):
            holder = variable.value
            if holder is MISSING or self._names_a_logger(function, variable):
                return self._libraries.named("builtins", chain.name), rest
            if not rest or rest[0] not in (held := self._settings_of(holder)):
                self._libraries.note_attributes(holder, rest)
                return self._value(holder, rest, use), rest
            name = rest.pop(0)
            variable = Variable(holder, name, held[name])
        return self._state_numbers.setdefault(place_of(variable), len(self._state_numbers)), rest

    def _names_a_logger(self, function: FunctionType, variable: Variable) -> bool:
        used = self._usage_of(function)
        return variable.name == "__name__" and "getLogger" in used.outer | used.names.read

    def _settings_of(self, holder: object) -> dict[str, Any]:
        if isinstance(holder, ModuleType):
            return vars(holder) if self._ownership.is_own(holder) else {}
        is_own = isinstance(holder, SimpleNamespace) or self._ownership.is_own(type(holder))
        return attributes_of(holder) if is_own and not isinstance(holder, type) else {}

    def _value(self, value: Any, attributes: list[str], use: Use) -> object:
        """A dict that is only looked into has no order, which may be that of imports or hashes."""
        if attributes:
            use = Use.SEARCHED if attributes == ["get"] else Use.WHOLE
        if type(value) not in (dict, defaultdict) or use is Use.WHOLE:
            return self._describe(value)
        if (id(value), use) not in self._tables:
            self._tables[id(value), use] = self._describe(_as_table(value, use))
        return self._tables[id(value), use]


def _as_table(given: dict[Any, Any], use: Use) -> object:
    table = dict(given)
    factory = getattr(given, "default_factory", None)
    if use is Use.INDEXED and factory is not None and _is_constant(factory):
        # Reading a defaultdict adds such items.
        default = repr(factory())
        table = {key: value for key, value in table.items() if repr(value) != default}
    keys = in_order(table)
    return factory, keys, [table[key] for key in keys]


def _is_constant(factory: object) -> bool:
    """Whether it is harmless to call."""
    if isinstance(factory, FunctionType):
        return not (factory.__code__.co_names or factory.__code__.co_freevars)
    return factory in EMPTY_FACTORIES
