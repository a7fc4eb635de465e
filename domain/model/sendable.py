"""Lets pydantic send and describe a result whose own fields are not all JSON."""

from collections.abc import Callable
from typing import Any

from pydantic import GetCoreSchemaHandler
from pydantic_core import CoreSchema, core_schema


def sent_as(
    cls: type, shape: Any, convert: Callable[[Any], Any], handler: GetCoreSchemaHandler
) -> CoreSchema:
    """The schema of a class whose instances `convert` turns into a `shape`."""
    described = handler.generate_schema(shape)
    return core_schema.json_or_python_schema(
        json_schema=described,
        python_schema=core_schema.is_instance_schema(cls),
        serialization=core_schema.plain_serializer_function_ser_schema(
            convert, return_schema=described
        ),
    )
