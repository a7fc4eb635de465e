"""The keys of JSON data, and the types of their values."""

from tests.surface.comparison import ANY_TYPE

_TYPES = {
    dict: "object",
    list: "array",
    str: "text",
    int: "number",
    float: "number",
    bool: "boolean",
    # Null tells nothing of what the key holds at other times.
    type(None): ANY_TYPE,
}


def type_of(value):
    return _TYPES[type(value)]


def shape(data):
    """The type at each path, such as `{".": "array", "[]": "object", "[].id": "text"}`."""
    found = {}
    for path, value in _walk(data, ""):
        if found.get(path, ANY_TYPE) == ANY_TYPE:
            found[path] = type_of(value)
    return found


def _walk(value, path):
    yield path or ".", value
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _walk(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from _walk(inner, f"{path}[]")
