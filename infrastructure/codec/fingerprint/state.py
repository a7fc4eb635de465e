"""Tells state from settings.

What a derivation itself changes, such as a cache or a list of calls, depends on what the process
has done so far, so its value must not count. But a registry of handlers is changed by code too,
and it must count. So only code that is sure to be used is followed here: never a constructor,
and never a method that merely has the right name.
"""

import inspect
from collections.abc import Callable, Iterable, MutableMapping, MutableSequence, MutableSet
from dataclasses import dataclass, field
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from erstwhile.infrastructure.codec.fingerprint.objects import (
    MISSING,
    Variable,
    defaults_of,
    dict_of,
    outer_variable,
    unwrapped,
)
from erstwhile.infrastructure.codec.fingerprint.ownership import Ownership
from erstwhile.infrastructure.codec.fingerprint.usage import Chain, Usage

Fillable = MutableMapping | MutableSequence | MutableSet  # type: ignore[type-arg]
_RUN_BY_READING = ("__call__", "__getitem__", "__missing__", "__getattr__")


class Call(NamedTuple):
    """Something that may be called, and what its `self` would be."""

    target: Any
    receiver: object = MISSING


@dataclass
class State:
    """Variables that are assigned to and containers that are filled, by identity."""

    assigned: set[tuple[int, str]] = field(default_factory=set)
    filled: set[int] = field(default_factory=set)

    def has(self, variable: Variable) -> bool:
        """Whether a variable, or what it holds, is changed."""
        return place_of(variable) in self.assigned or id(variable.value) in self.filled


class StateFinder:
    """Follows calls, as far as names can be resolved without running anything."""

    def __init__(self, ownership: Ownership, usage_of: Callable[[FunctionType], Usage]) -> None:
        self._ownership, self._usage_of = ownership, usage_of

    def changed_by(self, calls: Iterable[Call]) -> State:
        """What some calls change, at any depth."""
        state, pending = State(), list(calls)
        seen: dict[tuple[int, int], Call] = {}
        while pending:
            call = pending.pop()
            if seen.setdefault((id(call.target), id(call.receiver)), call) is call:
                pending += self._follow(call, state)
        return state

    def changed_near(self, function: FunctionType) -> State:
        """What a function changes, by itself or through the functions that it names."""
        state = State()
        for call in self._follow(Call(function), state):
            if isinstance(call.target, FunctionType):
                self._follow(call, state)
        return state

    def _follow(self, call: Call, state: State) -> list[Call]:
        target, receiver = call
        if self._ownership.is_own_function(target):
            return self._follow_function(target, receiver, state)
        if isinstance(target, MethodType):
            return [Call(target.__func__, target.__self__)]
        if isinstance(target, property):
            return [Call(target.fget, receiver)]
        if isinstance(target, type | ModuleType):
            return []
        inside = unwrapped(target) or [dict_of(target).get("__wrapped__")]
        if isinstance(target, dict | list | tuple):
            inside = list(target.values() if isinstance(target, dict) else target)
        calls = [Call(each, receiver) for each in inside if callable(each)]
        if self._ownership.is_own(type(target)):
            calls += [Call(_attribute(target, name).value, target) for name in _RUN_BY_READING]
        return calls

    def _follow_function(
        self, function: FunctionType, receiver: object, state: State
    ) -> list[Call]:
        usage, calls = self._usage_of(function), []
        for chain in usage.chains | usage.assigned:
            variable = self._resolve(function, receiver, chain)
            if chain in usage.assigned:
                # With only the class at hand, `self.total = 0` says nothing about the class.
                is_unknown = chain.name == "self" and isinstance(variable.holder, type)
                if variable.holder is not MISSING and not is_unknown:
                    state.assigned.add(place_of(variable))
            elif chain in usage.filled and isinstance(variable.value, Fillable):
                state.filled.add(id(variable.value))
            elif variable.value is not MISSING:
                calls.append(
                    Call(variable.value, variable.holder if chain.attributes else receiver)
                )
        return calls

    def _resolve(self, function: FunctionType, receiver: object, chain: Chain) -> Variable:
        usage, value = self._usage_of(function), MISSING
        if chain.name in usage.outer and chain.name not in usage.local:
            variable = outer_variable(function, chain.name)
        else:
            if Chain(chain.name) not in usage.assigned:
                is_receiver = chain.name in ("self", "cls")
                value = receiver if is_receiver else defaults_of(function).get(chain.name, MISSING)
            variable = Variable(MISSING, chain.name, value)
        for name in chain.attributes:
            variable = _attribute(variable.value, name)
        return variable


def _attribute(holder: object, name: str) -> Variable:
    if holder is MISSING:
        return Variable(MISSING, name, MISSING)
    value = inspect.getattr_static(holder, name, MISSING)
    if inspect.ismemberdescriptor(value) and not isinstance(holder, type):
        value = getattr(holder, name, MISSING)
    return Variable(holder, name, value)


def place_of(variable: Variable) -> tuple[int, str]:
    """What identifies a variable, whether it is reached through its module or from inside."""
    holder = variable.holder
    return id(vars(holder) if isinstance(holder, ModuleType) else holder), variable.name
