"""The shape of a type: its fields, defaults, constraints and validators, without prose."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Iterator
from enum import Enum
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

import annotated_types
from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import PydanticUndefined

EMPTY_FACTORIES = (list, dict, set, frozenset, tuple, str, int, float, bool)

_CONFIG_WITHOUT_EFFECT = {
    *("title", "model_title_generator", "field_title_generator", "use_attribute_docstrings"),
    *("defer_build", "plugin_settings", "cache_strings", "protected_namespaces", "ignored_types"),
    *("hide_input_in_errors", "loc_by_alias", "validation_error_cause"),
    # The aliases themselves are described with their fields.
    *("alias_generator", "populate_by_name", "validate_by_name", "validate_by_alias"),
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
_PROSE = ("Doc", "DocInfo")


class Shapes:
    """`describe` is for what lies inside: classes, values and functions."""

    def __init__(self, describe: Callable[[object], object]) -> None:
        self._describe = describe

    def of_class(self, cls: type) -> object:
        """What pydantic would read and write for a class, or None if it has no fields."""
        if issubclass(cls, Enum):
            members = cls.__members__.items()
            return "enum", sorted((name, repr(self._describe(m.value))) for name, m in members)
        if issubclass(cls, BaseModel):
            cls.model_rebuild(raise_errors=False)
            fields = sorted(cls.model_fields.items())
            private = sorted(cls.__private_attributes__.items())
            return (
                [(name, self._field(field)) for name, field in fields],
                [(name, self._default(attribute)) for name, attribute in private],
                self._config(cls.model_config),
                list(self._decorators(cls)),
            )
        if has_plain_fields(cls):
            config = self._config(getattr(cls, "__pydantic_config__", {}))
            return list(self._plain_fields(cls)), config, list(self._decorators(cls))
        return None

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
        if supertype := getattr(hint, "__supertype__", None):
            return self.annotation(supertype)
        return self._describe(NoneType if hint is None else hint)

    def _constrained(self, hint: Any, metadata: Iterable[object]) -> object:
        constraints: list[tuple[str, str]] = []
        steps: list[object] = []
        for item in _flattened(metadata):
            if _is_constraint(item):
                constraints += [(name, repr(self._describe(v))) for name, v in _settings(item)]
            elif isinstance(item, FieldInfo):
                steps += self._field_settings(item)
            elif hasattr(item, "__get_pydantic_core_schema__"):
                steps.append(self._step(item))
        base = self.annotation(hint)
        return (base, sorted(constraints), steps) if constraints or steps else base

    def _step(self, item: object) -> object:
        """A validator, a serialiser, or another thing that takes part in building the schema."""
        if not type(item).__module__.startswith("pydantic"):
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
        for name, hint in hints_of(cls).items():
            if field := getattr(cls, "__dataclass_fields__", {}).get(name):
                default = self._default(field)
            else:
                default = self._describe(getattr(cls, "_field_defaults", {}).get(name, ...))
            is_optional = name in getattr(cls, "__optional_keys__", ())
            yield name, self.annotation(hint), default, is_optional

    def _config(self, config: Any) -> object:
        return [
            (name, self._describe(value))
            for name, value in sorted(config.items())
            if name not in _CONFIG_WITHOUT_EFFECT and not name.startswith("json_schema")
        ]

    def _decorators(self, cls: type) -> Iterator[object]:
        declared = getattr(cls, "__pydantic_decorators__", None)
        for kind in _DECORATORS:
            for decorator in getattr(declared, kind, {}).values():
                settings = [getattr(decorator.info, name, None) for name in _DECORATOR_SETTINGS]
                # A bound method would bring in the class that it is bound to.
                function = getattr(decorator.func, "__func__", decorator.func)
                yield kind, settings, self._describe(function)


def has_plain_fields(cls: type) -> bool:
    """Whether a class is a dataclass, a named tuple or a typed dict."""
    return dataclasses.is_dataclass(cls) or hasattr(cls, "_fields") or hasattr(cls, "__total__")


def hints_of(cls: type) -> dict[str, Any]:
    """A class's annotations, left as text where they cannot be resolved."""
    try:
        return get_type_hints(cls, include_extras=True)
    except (NameError, TypeError):
        return inspect.get_annotations(cls)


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
