"""The comparison notices each kind of break, and lets the surface grow."""

from collections import namedtuple
from types import SimpleNamespace

import pytest

from tests.surface.comparison import breaks
from tests.surface.describing import described, public_bases, signature
from tests.surface.shapes import shape


def faults(released, current):
    return "\n".join(breaks(released, current))


@pytest.mark.parametrize(
    ("released", "current"),
    [
        ("(a, b=1, *, c=2)", "(a, b=1, *, c=2)"),
        ("(a)", "(a, b=1, *more, c=2, **options)"),
        ("(a, *, b)", "(a=1, *, b=2)"),
        ("(a, /)", "(renamed, /)"),
        ("(a, /)", "(a)"),
        ("(*, a=1, b=2)", "(*, b=2, a=1)"),
        ("(a, *, b=1)", "(a, b=1)"),
    ],
)
def test_a_signature_that_takes_every_released_call_passes(released, current):
    assert faults({"signature": released}, {"signature": current}) == ""


@pytest.mark.parametrize(
    ("released", "current", "fault"),
    [
        ("(a, b)", "(a)", "b has lost its position"),
        ("(a)", "(renamed)", "a has lost its position"),
        ("(a, b)", "(b, a)", "a has lost its position"),
        ("(a, b=1)", "(a, new=0, b=1)", "b has lost its position"),
        ("(a, b=1)", "(a, *, b=1)", "b has lost its position"),
        ("(a)", "(a, /)", "a can no longer be given by name"),
        ("(*, a=1)", "(a=1, /)", "a can no longer be given by name"),
        ("(*, a=1)", "(*, renamed=1)", "a is gone"),
        ("(*, a=1)", "(**options)", "a is gone"),
        ("(a=1)", "(a=2)", "the default of a was 1, and is 2"),
        ("(*, a=None)", "(*, a)", "the default of a was None, and is gone"),
        ("(a)", "(a, b)", "b is newly required"),
        ("(a)", "(a, *, b)", "b is newly required"),
        ("(*names)", "()", "no longer takes *args"),
        ("(*names)", "(first=None, *names)", "first takes the place of *args"),
        ("(**options)", "()", "no longer takes **kwargs"),
        ("(a)", "async (a)", "must now be awaited"),
        ("async (a)", "(a)", "is no longer awaited"),
    ],
)
@pytest.mark.parametrize("key", ["signature", "class keywords"])
def test_a_signature_that_refuses_or_changes_a_released_call_fails(key, released, current, fault):
    assert fault in faults({key: released}, {key: current})


def test_a_signature_is_read_with_its_kinds_and_defaults_and_without_its_types():
    async def call(a: int, /, b=KeyError, *, c: str = "x", **options) -> None: ...

    assert signature(call) == "async (a, /, b=KeyError, *, c='x', **options)"


def test_new_names_and_items_pass():
    released = {"Engine": {"attributes": ["runs"]}}
    assert faults(released, {"Engine": {"attributes": ["seals", "runs"]}, "Seal": {}}) == ""


@pytest.mark.parametrize(
    ("current", "fault"),
    [
        ({}, "--db: is gone"),
        ({"--db": {"default": "b.db", "variables": ["DB"]}}, "was 'a.db', and is 'b.db'"),
        ({"--db": {"default": "a.db", "variables": ["URL"]}}, "--db > variables: DB is gone"),
        ({"--db": ["default", "variables"]}, "--db: was {"),
    ],
    ids=["name", "value", "item", "kind"],
)
def test_what_is_lost_or_changed_is_named(current, fault):
    assert fault in faults({"--db": {"default": "a.db", "variables": ["DB"]}}, current)


def test_what_is_required_may_only_shrink():
    assert faults({"requires": ["id"]}, {"requires": []}) == ""
    assert "key is newly required" in faults({"requires": ["id"]}, {"requires": ["id", "key"]})


@pytest.mark.parametrize("fields", ["after before", "before after at", "before later"])
def test_a_named_tuple_must_unpack_as_it_did(fields):
    released = namedtuple("Change", "before after")(1, 2)
    current = namedtuple("Change", fields)._make(fields.split())
    assert "unpacks as: was" in faults(described(released), described(current))


def test_a_named_tuple_may_not_become_a_plain_object():
    released = namedtuple("Change", "before after")(1, 2)
    current = SimpleNamespace(before=1, after=2)
    assert "is a: tuple is gone" in faults(described(released), described(current))


def test_an_object_keeps_its_attributes_methods_and_operations():
    class Released:
        depth = 0

        def stop(self): ...
        def __enter__(self): ...

    class Current:
        stop = True

    assert faults(described(Released()), described(Current())).splitlines() == [
        "methods > stop: is gone",
        "attributes: depth is gone",
        "supports: __enter__ is gone",
    ]


def test_an_error_keeps_its_bases():
    class Released(KeyError): ...

    class Current(LookupError): ...

    assert "KeyError is gone" in faults(public_bases(Released), public_bases(Current))


def test_json_may_gain_keys_and_fill_what_was_null():
    released = shape([{"id": "a", "actor": None}])
    assert faults(released, shape([{"id": "b", "actor": "ada", "seal": 1}])) == ""


@pytest.mark.parametrize(
    ("current", "fault"),
    [
        ([{"data": {"number": 1}, "actor": None}], "[].data.n: is gone"),
        ([{"data": {"n": "1"}, "actor": None}], "[].data.n: was 'number', and is 'text'"),
        ([{"data": {"n": 1}}], "[].actor: is gone"),
        ({"items": [{"data": {"n": 1}, "actor": None}]}, ".: was 'array', and is 'object'"),
    ],
    ids=["renamed", "retyped", "null left out", "wrapped"],
)
def test_json_keeps_its_keys_and_their_types(current, fault):
    assert fault in faults(shape([{"data": {"n": 1}, "actor": None}]), shape(current))
