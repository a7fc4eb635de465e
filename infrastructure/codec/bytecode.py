"""What a function's bytecode does and what it refers to, whatever the layout of its source."""

import dis
import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache, partial
from inspect import CO_ASYNC_GENERATOR, CO_COROUTINE, CO_GENERATOR, CO_VARARGS, CO_VARKEYWORDS
from types import CodeType
from typing import Any, Literal, NamedTuple

_FLAGS = CO_VARARGS | CO_VARKEYWORDS | CO_GENERATOR | CO_COROUTINE | CO_ASYNC_GENERATOR
_PADDING = {"NOP", "EXTENDED_ARG", "NOT_TAKEN", "PRECALL", "PUSH_NULL", "RESUME"}
# Python joins two instructions that are on one line, and has several names for some.
_JOINED = re.compile("((?:LOAD|STORE)_FAST)_((?:LOAD|STORE)_FAST)")
_VARIANT = re.compile("_FORWARD|_BACKWARD|_BORROW|(?<=_FAST)_CHECK")
_SYNONYMS = {"LOAD_METHOD": "LOAD_ATTR", "LOAD_SMALL_INT": "LOAD_CONST"}
_JUMPS = {_VARIANT.sub("", dis.opname[opcode]) for opcode in dis.hasjrel}
_OPPOSITES = {
    f"POP_JUMP_IF_{one}": f"POP_JUMP_IF_{other}"
    for pair in (("TRUE", "FALSE"), ("NONE", "NOT_NONE"))
    for one, other in (pair, pair[::-1])
}
_GLOBAL_LOADS = {"LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"}
_CELL_LOADS = {"LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF"}
_FILLERS = {
    *("append", "appendleft", "extend", "insert", "add", "update", "setdefault", "move_to_end"),
    *("pop", "popleft", "popitem", "remove", "discard", "clear"),
}
_TAKE_A_NAME = {"getattr", "hasattr", "setattr"}
_REACH_ANY_NAME = {
    *("vars", "dir", "globals", "eval", "exec", "__dict__", "__getattribute__"),
    *("attrgetter", "methodcaller", "getmembers"),
}


class Import(NamedTuple):
    """The arguments of `__import__`."""

    module: str
    names: tuple[str, ...] | None
    level: int


class Reference(NamedTuple):
    """A variable with the attributes that follow it, as in `settings.RATE`, and what is done to it.

    It is `assigned` in `a.b = 1`, `filled` in `a.b[key] = 1` and `searched` in `getattr(a.b, x.y)`.
    """

    source: Literal["global", "cell", "parameter"] | Import
    path: tuple[str, ...]
    use: Literal["read", "assigned", "filled", "searched"] = "read"


class _Step(NamedTuple):
    """One instruction, and the line and column where its expression starts and ends."""

    op: str
    argument: Any = None
    start: Any = None
    end: Any = None


class FunctionReading:
    """One function, with those that are nested in it.

    `attributes` are the names that it reads on any object, and `assigned` those that it sets.
    `looked_into` names the `a` of each `a[key]`, `a.get(key)` and `key in a`, and `used_whole`
    names the variables and attributes that are used in any other way.
    """

    def __init__(self, code: CodeType) -> None:
        self.outline: list[object] = []
        self.constants: list[object] = []
        self.references: list[Reference] = []
        self.attributes, self.assigned = set[str](), set[str]()
        self.looked_into, self.used_whole = set[str](), set[str]()
        self.reaches_any_name = False
        self._cells = code.co_freevars
        self._parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        self._locals: dict[str, list[Reference]] = defaultdict(list)
        for name in self._parameters:
            self._locals[name].append(Reference("parameter", (name,)))
        self._read(code)

    def _read(self, code: CodeType) -> None:
        steps = _Steps(code)
        counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
        self.outline += counts, code.co_flags & _FLAGS, code.co_varnames, steps.handlers
        imported = Reference("global", ())
        for index, (op, argument, _, _) in enumerate(steps.all):
            self.outline.append(op if op == "LOAD_CONST" else (op, argument))
            self._note_name(steps, index)
            if op == "LOAD_CONST" and not isinstance(argument, CodeType):
                self.constants.append(argument)
                if isinstance(argument, str) and steps[index - 1].argument == "import_module":
                    self.references.append(Reference(Import(argument, ("__name__",), 0), ()))
            elif op == "IMPORT_NAME":
                names, level = steps[index - 1].argument, steps[index - 2].argument
                imported = Reference(Import(argument, names, level), ())
                if steps[index + 1].op != "IMPORT_FROM":
                    self._bind(imported, steps[index + 1])
            elif op == "IMPORT_FROM":
                taken = imported._replace(path=(*imported.path, argument))
                if steps[index + 1].op == "SWAP":  # on the way through `import a.b.c as d`
                    imported = taken
                else:
                    self._bind(taken, steps[index + 1])
            elif op == "STORE_GLOBAL" or (op == "STORE_DEREF" and argument in self._cells):
                source: Any = "global" if op == "STORE_GLOBAL" else "cell"
                self.references.append(Reference(source, (argument,), "assigned"))
            for variable in self._loaded_by(op, argument):
                self._follow(variable, steps, index)
        for step in steps.all:
            if isinstance(step.argument, CodeType):
                self._read(step.argument)

    def _loaded_by(self, op: str, name: Any) -> list[Reference]:
        found = [*self._locals[name]] if op == "LOAD_FAST" or op in _CELL_LOADS else []
        if op in _GLOBAL_LOADS or (op in _CELL_LOADS and name in self._cells):
            found.append(Reference("global" if op in _GLOBAL_LOADS else "cell", (name,)))
        return found

    def _bind(self, reference: Reference, store: _Step) -> None:
        """A local variable stands for what it was given, wherever it is used."""
        if store.op not in ("STORE_FAST", "STORE_DEREF") or store.argument in self._cells:
            self.references.append(reference)
        elif reference not in self._locals[store.argument]:
            self._locals[store.argument].append(reference)

    def _follow(self, variable: Reference, steps: "_Steps", index: int) -> None:
        last = steps.end_of_attributes(index)
        path = (*variable.path, *(step.argument for step in steps.all[index + 1 : last + 1]))
        found, following = variable._replace(path=path), steps[last + 1]
        if steps[index - 1].argument == "getattr" and steps[index - 1].op in _GLOBAL_LOADS:
            if following.op == "LOAD_CONST" and steps.is_argument(last + 1, of=index - 1):
                found = found._replace(path=(*path, str(following.argument)))
            elif following.op != "LOAD_CONST" and not (
                following.argument in self._parameters and steps[last + 2].op != "LOAD_ATTR"
            ):
                found = found._replace(use="searched")
        elif following.op == "STORE_ATTR":
            found = found._replace(path=(*path, following.argument), use="assigned")
        elif following.op == "COPY" and steps[last + 2].op == "LOAD_ATTR":  # as in `a.b += 1`
            found = found._replace(path=(*path, steps[last + 2].argument), use="assigned")
        elif last > index and path[-1] in _FILLERS:
            self.references.append(found._replace(path=path[:-1], use="filled"))
        elif steps.subscripts.get(steps[last].start) in ("STORE_SUBSCR", "DELETE_SUBSCR"):
            found = found._replace(use="filled")
        elif (
            following.op == "STORE_FAST" and variable.source in ("global", "cell") and last == index
        ):
            self._bind(found, following)
        self.references.append(found)

    def _note_name(self, steps: "_Steps", index: int) -> None:
        op, name, start, _ = steps[index]
        if op == "STORE_ATTR":
            self.assigned.add(name)
        if op == "LOAD_CONST" or not op.startswith("LOAD_") or not isinstance(name, str):
            return
        if op.endswith("_ATTR"):
            self.attributes.add(name)
        following = steps[index + 1]
        if following.op == "LOAD_ATTR":
            is_looked_into = following.argument in ("get", "setdefault")
        else:
            is_looked_into = following.op == "CONTAINS_OP" or start in steps.subscripts
        (self.looked_into if is_looked_into else self.used_whole).add(name)
        if name in _TAKE_A_NAME:
            second = steps.end_of_attributes(index + 1) + 1
            is_given = steps[second].op == "LOAD_CONST" and steps.is_argument(second, of=index)
            self.reaches_any_name |= not is_given
        self.reaches_any_name |= name in _REACH_ANY_NAME and op != "LOAD_FAST"


reading_of = lru_cache(maxsize=4096)(FunctionReading)


class _Steps:
    """The instructions of one code object. A jump holds the index of the step that it leads to."""

    def __init__(self, code: CodeType) -> None:
        bytecode: Any = dis.Bytecode(code)
        self.all: list[_Step] = []
        self._offsets: list[int] = []
        for instruction in bytecode:
            for step in _steps_of(instruction, code):
                self._add(step, instruction.offset)
        index_of = partial(bisect_left, self._offsets)
        self.handlers = [
            (index, self._landing(entry.target), entry.depth)
            for entry in bytecode.exception_entries
            for index in range(index_of(entry.start), index_of(entry.end))
        ]
        self.all = [self._jump(step) if step.op in _JUMPS else step for step in self.all]
        # `a[key]` starts where `a` does.
        self.subscripts = {s.start: s.op for s in self.all if s.start and "_SUBSCR" in s.op}

    def __getitem__(self, index: int) -> _Step:
        return self.all[index] if 0 <= index < len(self.all) else _Step("")

    def end_of_attributes(self, index: int) -> int:
        """From the step for `a` in `a.b.c`, the one for `c`."""
        while self[index + 1].op == "LOAD_ATTR":
            index += 1
        return index

    def is_argument(self, index: int, *, of: int) -> bool:
        """Whether a step is a whole argument in the call of what another step has loaded."""
        start = self[index].start
        around = (
            s for s in self.all[index + 1 :] if start and s.start and s.start <= start < s.end
        )
        return bool(start) and next(around, _Step("")).start == self[of].start

    def _add(self, step: _Step, offset: int) -> None:
        last = self[len(self.all) - 1]
        if step.op == "STORE_NAME" and step.argument in ("__doc__", "__firstlineno__"):
            del self.all[-1], self._offsets[-1]
        elif step.op == "JUMP" and last.op in _OPPOSITES and offset < last.argument <= offset + 2:
            # Whether a test jumps by itself, or skips a jump, depends on the line breaks.
            self.all[-1] = _Step(_OPPOSITES[last.op], step.argument)
        else:
            self.all.append(step)
            self._offsets.append(offset)

    def _landing(self, offset: int) -> int:
        index, seen = bisect_left(self._offsets, offset), set()
        while self[index].op in ("JUMP", "JUMP_NO_INTERRUPT") and index not in seen:
            seen.add(index)
            index = bisect_left(self._offsets, self[index].argument)
        return index

    def _jump(self, step: _Step) -> _Step:
        index = self._landing(step.argument)
        if {step.op, self[index].op} == {"JUMP_IF_TRUE_OR_POP", "JUMP_IF_FALSE_OR_POP"}:
            # Python 3.11 takes this short cut in `(a or b) and c` only within one line.
            return _Step("POP_" + step.op.removesuffix("_OR_POP"), index + 1)
        return _Step(step.op, index)


def _steps_of(instruction: dis.Instruction, code: CodeType) -> Iterator[_Step]:
    op, argument = _VARIANT.sub("", instruction.opname), instruction.argval
    line, last_line, column, last_column = instruction.positions or (None,) * 4
    span = () if column is None else ((line, column), (last_line, last_column))
    if joined := _JOINED.fullmatch(op):
        yield _Step(joined[1], argument[0], *span)
        yield _Step(joined[2], argument[1])
    elif op == "BINARY_OP" and instruction.argrepr == "[]":
        yield _Step("BINARY_SUBSCR", None, *span)
    elif op == "RETURN_CONST":
        yield from (_Step("LOAD_CONST", argument, *span), _Step("RETURN_VALUE"))
    elif op == "KW_NAMES":  # Python 3.11 gives only the constant's index.
        yield _Step(op, code.co_consts[instruction.arg or 0])
    elif op not in _PADDING:
        yield _Step(_SYNONYMS.get(op, op), argument, *span)
