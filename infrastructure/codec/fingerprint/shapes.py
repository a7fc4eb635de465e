"""The shape of a type: its fields, defaults, constraints and validators, without prose."""

import dataclasses
import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from enum import Enum
from itertools import groupby
from operator import itemgetter
from types import NoneType, SimpleNamespace, UnionType
from typing import (
    Annotated,
    Any,
    ClassVar,
    ForwardRef,
    Literal,
    TypeVar,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

import annotated_types
from pydantic import BaseModel
from pydantic.dataclasses import is_pydantic_dataclass
from pydantic.fields import FieldInfo
from pydantic_core import PydanticUndefined

EMPTY_FACTORIES = (list, dict, set, frozenset, tuple, str, int, float, bool)

_CONFIG_WITHOUT_EFFECT = {
    *("title", "model_title_generator", "field_title_generator", "use_attribute_docstrings"),
    *("defer_build", "plugin_settings", "cache_strings", "protected_namespaces", "ignored_types"),
    *("hide_input_in_errors", "loc_by_alias", "validation_error_cause"),
    # pydantic fills in one of these from another, and `_config` describes the outcome.
    *("populate_by_name", "validate_by_name", "validate_by_alias"),
}
_FIELD_SETTINGS = (
    *("validation_alias", "serialization_alias", "discriminator"),
    *("exclude", "exclude_if", "frozen", "validate_default"),
)
_DECORATORS = (
    *("validators", "root_validators", "field_validators", "model_validators"),
    *("field_serializers", "model_serializers", "computed_fields"),
)
_DECORATOR_SETTINGS = ("fields", "mode", "when_used", "each_item", "always")
_DATACLASS_SETTINGS = ("init", "repr", "eq", "order", "unsafe_hash", "frozen")
_DATACLASS_FIELD_SETTINGS = ("init", "repr", "compare", "hash", "kw_only")
_PROSE = ("str", "Doc", "DocInfo", "deprecated", "Examples", "WithJsonSchema", "SkipJsonSchema")


class Shapes:
    """`describe` is for what lies inside: classes, values and functions."""

    def __init__(self, describe: Callable[[object], object]) -> None:
        self._describe = describe

    def of_class(self, cls: type) -> object:
        """What pydantic would read and write for a class, or None if it has no fields."""
        if issubclass(cls, Enum):
            # In their order, which a loop over the class shows.
            return [(name, self._describe(member)) for name, member in cls.__members__.items()]
        if issubclass(cls, BaseModel):
            generic = getattr(cls, "__pydantic_generic_metadata__", {})
            if generic.get("origin"):
                # The fields of `Tree[int]` depend on which such classes were made before it.
                return self._describe(generic["origin"]), [*map(self.annotation, generic["args"])]
            cls.model_rebuild(raise_errors=False)
            fields = sorted(cls.model_fields.items())
            private = sorted(cls.__private_attributes__.items())
            return (
                [(name, self._field(field)) for name, field in fields],
                [(name, self._default(attribute)) for name, attribute in private],
                self._config(cls.model_config),
                list(self._decorators(cls)),
            )
        if _has_plain_fields(cls):
            options = getattr(cls, "__dataclass_params__", None)
            return (
                list(self._plain_fields(cls)),
                [self._describe(each) for each in getattr(cls, "__parameters__", ())],
                [getattr(options, name, None) for name in _DATACLASS_SETTINGS],
                self._config(getattr(cls, "__pydantic_config__", {})),
                list(self._decorators(cls)),
            )
        return None

    def of_alias(self, alias: Any) -> object:
        """What a type alias or a type variable stands for."""
        if isinstance(alias, TypeVar):
            has_default = getattr(alias, "has_default", bool)()
            default = [getattr(alias, "__default__", None)] if has_default else []
            groups = [[alias.__bound__], alias.__constraints__, default]
        else:
            groups = [alias.__type_params__, [alias.__value__]]
        return [[self.annotation(_evaluated(hint, alias)) for hint in each] for each in groups]

    def annotation(self, hint: Any) -> object:
        """A type, however it is spelt."""
        origin, arguments = get_origin(hint), get_args(hint)
        if origin is Annotated:
            return self._constrained(hint.__origin__, hint.__metadata__)
        if origin is Literal:
            return "literal", sorted(repr(self._describe(value)) for value in arguments)
        if origin in (Union, UnionType):
            # The order of the other options can decide which of them a value is read as.
            others = [self.annotation(each) for each in arguments if each is not NoneType]
            return "union", others, NoneType in arguments
        if origin is not None:
            inside = [self.annotation(argument) for argument in arguments]
            return (self._describe(origin), inside) if inside else self._describe(origin)
        if isinstance(hint, ForwardRef):
            return self._describe(hint.__forward_arg__)
        if type(hint).__name__ == "PydanticRecursiveRef":
            return "itself"  # It names its class by address.
        if supertype := getattr(hint, "__supertype__", None):
            return self.annotation(supertype)
        return self._describe(NoneType if hint is None else hint)

    def _constrained(self, hint: Any, metadata: Iterable[object]) -> object:
        """Constraints may come in any order, but not before a validator instead of after it."""
        steps: list[object] = []
        for are_constraints, items in groupby(_flattened(metadata), _is_constraint):
            if are_constraints:
                settings = [setting for item in items for setting in _settings(item)]
                settings.sort(key=itemgetter(0))
                steps += [(name, self._describe(value)) for name, value in settings]
            else:
                steps += [step for item in items if (step := self._step(item))]
        base = self.annotation(hint)
        return (base, steps) if steps else base

    def _step(self, item: object) -> object:
        """A validator, a serialiser, or another thing that takes part in building the schema."""
        if isinstance(item, FieldInfo):
            default = [] if item.is_required() else [self._default(item)]
            return [*default, *self._field_settings(item)]
        if isinstance(item, type) or not type(item).__module__.startswith(("pydantic", "annot")):
            return self._describe(item)
        settings = [
            (name, self._describe(value))
            for name, value in _settings(item)
            if not name.startswith("json_schema")
        ]
        return type(item).__name__, settings

    def _field(self, field: FieldInfo) -> object:
        shape = self._constrained(field.annotation, field.metadata)
        return shape, self._default(field), self._field_settings(field)

    def _field_settings(self, field: FieldInfo) -> list[object]:
        settings = ((name, getattr(field, name, None)) for name in _FIELD_SETTINGS)
        return [(name, self._describe(value)) for name, value in settings if value is not None]

    def _default(self, field: Any) -> object:
        """A factory of the application's is never called, since it may count or fail."""
        if isinstance(field.default, FieldInfo):
            return self._field(field.default)
        factory = field.default_factory
        if factory in EMPTY_FACTORIES:
            return self._describe(factory())
        if factory not in (None, dataclasses.MISSING):
            return "made by", self._describe(factory)
        if field.default is PydanticUndefined or field.default is dataclasses.MISSING:
            return "required"
        return self._describe(field.default)

    def _plain_fields(self, cls: type) -> Iterator[object]:
        """Those of a dataclass, a named tuple or a typed dict."""
        hints = _hints_of(cls)
        for name in field_names(cls):
            if field := getattr(cls, "__dataclass_fields__", {}).get(name):
                options = [getattr(field, option) is True for option in _DATACLASS_FIELD_SETTINGS]
                default: object = self._default(field), options
            else:
                default = self._describe(getattr(cls, "_field_defaults", {}).get(name, ...))
            is_optional = name in getattr(cls, "__optional_keys__", ())
            yield name, self.annotation(hints.get(name, Any)), default, is_optional

    def _config(self, config: Any) -> object:
        by_alias = config.get("validate_by_alias", True)
        by_name = config.get("validate_by_name") or config.get("populate_by_name") or not by_alias
        settings = [
            (name, self._describe(value))
            for name, value in sorted(config.items())
            if name not in _CONFIG_WITHOUT_EFFECT and not name.startswith("json_schema")
        ]
        return settings, by_alias, by_name

    def _decorators(self, cls: type) -> Iterator[object]:
        """Only some versions of pydantic leave a list of them on a plain dataclass."""
        has_list = issubclass(cls, BaseModel) or is_pydantic_dataclass(cls)
        declared = getattr(cls, "__pydantic_decorators__", None) if has_list else None
        for kind in _DECORATORS:
            for decorator in getattr(declared, kind, {}).values():
                settings = [getattr(decorator.info, name, None) for name in _DECORATOR_SETTINGS]
                # A bound method would bring in the class that it is bound to.
                function = getattr(decorator.func, "__func__", decorator.func)
                yield kind, settings, self._describe(function)


def field_names(cls: type) -> list[str]:
    """Those of a model, a dataclass, a named tuple or a typed dict, or an enum's members."""
    if issubclass(cls, BaseModel):
        return list(cls.__pydantic_fields__) if cls is not BaseModel else []
    if issubclass(cls, Enum):
        return list(cls.__members__)
    if dataclasses.is_dataclass(cls):
        declared = cls.__dataclass_fields__.items()
        return [name for name, field in declared if not _is_class_variable(field.type)]
    if issubclass(cls, tuple):
        return list(getattr(cls, "_fields", ()))
    return list(cls.__annotations__) if _has_plain_fields(cls) else []


def is_alias(value: object) -> bool:
    """Whether a `type` statement, or its stand-in for Python 3.11, has made this."""
    return type(value).__name__ == "TypeAliasType"


def _has_plain_fields(cls: type) -> bool:
    is_named_tuple = issubclass(cls, tuple) and hasattr(cls, "_fields")
    return dataclasses.is_dataclass(cls) or is_named_tuple or hasattr(cls, "__total__")


def _is_class_variable(hint: object) -> bool:
    if isinstance(hint, str):
        return hint.removeprefix("typing.").startswith("ClassVar")
    return ClassVar in (hint, get_origin(hint))


def _hints_of(cls: type) -> dict[str, Any]:
    return {
        name: _evaluated(hint, base)
        for base in reversed(cls.__mro__)
        for name, hint in inspect.get_annotations(base).items()
    }


def _evaluated(hint: object, owner: Any) -> object:
    """A hint with its quoted names looked up, or as it is if they cannot be."""
    module = getattr(sys.modules.get(owner.__module__), "__dict__", {})
    nearby = {each.__name__: each for each in (*getattr(owner, "__type_params__", ()), owner)}
    if isinstance(owner, type):
        nearby |= {name: each for name, each in vars(owner).items() if isinstance(each, type)}
    holder = SimpleNamespace(__annotations__={"hint": hint})
    try:
        return get_type_hints(holder, module, nearby, include_extras=True)["hint"]
    except (NameError, TypeError, AttributeError, SyntaxError):
        return hint


def _flattened(metadata: Iterable[object]) -> Iterator[object]:
    for item in metadata:
        if isinstance(item, FieldInfo):
            yield from _flattened(item.metadata)
            yield item
        elif isinstance(item, annotated_types.GroupedMetadata):
            yield from _flattened(item)
        elif type(item).__name__ not in _PROSE:
            yield item


def _is_constraint(item: object) -> bool:
    is_declarative = isinstance(item, annotated_types.BaseMetadata)
    return is_declarative and not hasattr(item, "__get_pydantic_core_schema__")


def _settings(item: Any) -> list[tuple[str, Any]]:
    """What has been set on one of pydantic's objects. New versions add options that are unset."""
    if dataclasses.is_dataclass(item):
        fields = dataclasses.fields(item)
        values = {
            f.name: getattr(item, f.name) for f in fields if getattr(item, f.name) is not f.default
        }
        # `Strict()` and its like say everything by being there.
        values = values or ({type(item).__name__.lower(): True} if _is_constraint(item) else {})
    else:
        values = getattr(item, "__dict__", {})
    return sorted((name, value) for name, value in values.items() if value is not None)
