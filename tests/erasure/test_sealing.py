import gzip
import json
from base64 import b64decode
from hashlib import sha256
from io import BytesIO
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from erstwhile import InvalidInput, check_proof
from erstwhile.domain.sealing import merkle
from erstwhile.infrastructure.store.rows import EventRow
from tests.erasure.people import SECRET, TYPES, Bought, Customer, holds, register
from tests.support import everything
from tests.support.models import Addressed, User
from tests.support.processes import ROOT

# The entries and the roots with which implementations of RFC 6962 are checked.
ENTRIES = ["", "00", "10", "2021", "3031", "40414243", "5051525354555657"]
ENTRIES += ["606162636465666768696a6b6c6d6e6f"]
ROOTS = [
    "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855",
    "6e340b9cffb37a989ca544e6bb780a2c78901d3fb33738768511a30617afa01d",
    "fac54203e7cc696cf0dfcb42c92a1d9dbaf70ad9e621f4bd8d98662f00e3c125",
    "aeb6bcfe274b70a14fb067a5e5578264db0fa9b51af5e0ba159158f329e06e77",
    "d37ee418976dd95753c1c73862b9398fa2a2cf9b4ff0fdfe8b30cd95209614b7",
    "4e3bbb1f7b478dcfe71fb631631519a3bca12c9aefca1612bfce4c13a86264d4",
    "76e67dadbcdf1e10e1b74ddc608abd2f98dfb16fbce75277b5232a127f2087ef",
    "ddb89be403809e325750d3d263cd78929c2942b7942a34b77e122c9594a74c8c",
    "5dc9da79a70659a9ad559cb701ded9a2ab9d823aad2f4960cfe370eff4604328",
]
PATH_OF_SIXTH = [
    "bc1a0643b12e4d2d7c77918f44e0f4f79a838b6cf9ec5b5c283e1f4d88599e6b",
    "ca854ea128ed050b41b35ffc1b87b8eb2bde461e9e3b5596ece6b9d5975a0ae0",
    "d37ee418976dd95753c1c73862b9398fa2a2cf9b4ff0fdfe8b30cd95209614b7",
]


def test_the_tree_has_the_published_roots_and_paths():
    leaves = [merkle.leaf_hash(bytes.fromhex(entry)) for entry in ENTRIES]

    def subtree(height, number):
        return merkle.Frontier(leaves[number << height : number + 1 << height]).root()

    assert [each.hex() for each in merkle.path(subtree, 5, 8)] == PATH_OF_SIXTH
    for size, root in enumerate(map(bytes.fromhex, ROOTS)):
        assert merkle.Frontier(leaves[:size]).root() == merkle.root(subtree, size) == root
        for index in range(size):
            path = merkle.path(subtree, index, size)
            assert merkle.root_by_path(leaves[index], index, size, path) == root
            assert merkle.root_by_path(leaves[index], index + 1, size, path) != root


@pytest.fixture
def as_owner(kind, sql):
    """Runs SQL as someone who has turned our triggers off."""

    def run(*statements):
        if kind == "sqlite":
            for action in ("update", "delete", "replace"):
                sql(f"DROP TRIGGER IF EXISTS erstwhile_events_no_{action}")
        else:
            sql("ALTER TABLE erstwhile_events DISABLE TRIGGER USER")
        for statement in statements:
            sql(statement)

    return run


def recompute(engine, as_owner):
    as_owner("DELETE FROM erstwhile_tree", "DELETE FROM erstwhile_meta WHERE name = 'sealed'")
    engine.seal()


def fill(engine):
    register(engine, "c", SECRET, actor="ada", key="k", metadata={"a": 1}, snapshot=True)
    register(engine, "d", actor="ada", key="k", metadata={"a": 1}, snapshot=True)
    engine.fire(Customer, "d", Bought())


@pytest.mark.parametrize("target", ["an ordinary event", "an erased event", "an erasure"])
def test_a_change_to_any_column_is_caught_even_if_the_tree_is_made_again(
    engine, as_owner, sql, target
):
    fill(engine)
    engine.erase(Customer, "c", reason="asked")
    checkpoint = engine.seal()
    position = {"an erased event": 1, "an ordinary event": 2, "an erasure": 4}[target]
    [row] = sql(f"SELECT * FROM erstwhile_events WHERE position = {position}")
    for column, value in zip(EventRow._fields, row, strict=True):
        is_number = column in ("cause", "erasure") or isinstance(value, int)
        forged = (value or 0) + 100 if is_number else f"'{value or '{}'} '"
        was = "NULL" if value is None else value if is_number else f"'{value}'"
        moved_to = forged if column == "position" else position
        as_owner(f'UPDATE erstwhile_events SET "{column}" = {forged} WHERE position = {position}')
        assert engine.verify(checkpoint=checkpoint), column
        if column != "position":
            recompute(engine, as_owner)
            assert engine.verify(checkpoint=checkpoint), column
        as_owner(f'UPDATE erstwhile_events SET "{column}" = {was} WHERE position = {moved_to}')
    assert engine.verify(checkpoint=checkpoint) == []


@pytest.mark.parametrize(
    "statements",
    [
        ["DELETE FROM erstwhile_events WHERE position = 2"],
        ["DELETE FROM erstwhile_events WHERE position = 3"],
        [
            f"UPDATE erstwhile_events SET position = {b} WHERE position = {a}"
            for a, b in ("19", "21", "92")
        ],
        [
            "UPDATE erstwhile_events SET position = 4 WHERE position = 3",
            "INSERT INTO erstwhile_events SELECT 3, txn, recorded_at, token, type, tenant, 'e', "
            "version, workspace, event, data, source, target, at, actor, metadata, key, cause, "
            "extra, erasure FROM erstwhile_events WHERE position = 2",
        ],
        [
            "INSERT INTO erstwhile_events SELECT 0, txn, recorded_at, token, type, tenant, 'e', "
            "version, workspace, event, data, source, target, at, actor, metadata, key, cause, "
            "extra, erasure FROM erstwhile_events WHERE position = 2",
        ],
    ],
    ids=["removed", "cut off", "reordered", "inserted", "put first"],
)
def test_an_event_that_is_removed_moved_or_inserted_is_caught(engine, as_owner, statements):
    fill(engine)
    checkpoint = engine.seal()
    as_owner(*statements)
    recompute(engine, as_owner)
    found = engine.verify(checkpoint=checkpoint)
    assert found and {each.table for each in found} == {"erstwhile_events"}


def test_old_checkpoints_survive_erasures_export_and_restore(engine, open_engine, new_url, url):
    checkpoints = [engine.seal()]
    fill(engine)
    with engine.transaction():
        for _ in range(600):
            engine.fire(Customer, "d", Bought(), metadata={"odd": 1e21})
    engine.memberships.of(Customer).add("ada", role="clerk")
    engine.work()
    assert engine.status().sealed == engine.position()
    for erase in (
        lambda: engine.erase(Customer, "c", reason="asked", actor="ada"),
        lambda: engine.erase_person("ada", reason="asked"),
        lambda: engine.erase(Customer, "c", whole=True, reason="asked"),
    ):
        checkpoints.append(engine.seal())
        erase()
    latest = engine.seal()
    engine.export(export := BytesIO())
    restored = open_engine(TYPES, new_url("sqlite"))
    restored.restore(export)
    assert restored.seal() == latest
    for checkpoint in (*checkpoints[:2], latest):
        assert engine.verify(checkpoint=checkpoint) == restored.verify(checkpoint=checkpoint) == []
    for id in "cd":
        assert check_proof(restored.prove(Customer, id), latest) == []
    assert not holds(engine, url)


def test_a_tenants_export_can_be_sealed_anew(engine, open_engine, new_url):
    with engine.scope("acme"):
        register(engine, "c")
    fill(engine)
    with engine.scope("acme"):
        engine.erase(Customer, "c", reason="asked")
        theirs = engine.seal()
        engine.export(export := BytesIO())
    restored = open_engine(TYPES, new_url())
    restored.restore(export)
    checkpoint = restored.seal()
    assert restored.verify(checkpoint=checkpoint) == []
    assert "is not the checkpoint's" in restored.verify(checkpoint=theirs)[0].problem
    with restored.scope("acme"):
        assert check_proof(restored.prove(Customer, "c"), checkpoint) == []


def test_a_proof_is_checked_with_no_store_and_any_change_to_it_is_caught(engine):
    fill(engine)
    early = engine.seal()
    engine.fire(Customer, "d", Bought())
    assert len(engine.prove(Customer, "d", checkpoint=early).events) == 2
    engine.erase(Customer, "d", reason="asked")
    with pytest.raises(InvalidInput, match="seal again"):
        engine.prove(Customer, "d", checkpoint=early)
    text = engine.prove(Customer, "d").model_dump_json()
    checkpoint = engine.seal()
    engine.close()
    assert check_proof(json.loads(text), checkpoint) == []
    assert check_proof(json.loads(text), early)
    for forge in (
        lambda proof: proof["events"][1]["columns"].update(data='{"amount":9}'),
        lambda proof: proof["events"][0]["columns"].update(actor="lee"),
        lambda proof: proof["events"][1].update(index=0),
        lambda proof: proof["events"][1]["columns"].pop("at"),
        lambda proof: proof["events"].pop(1),
        lambda proof: proof["events"].clear(),
        lambda proof: proof["erasures"].clear(),
    ):
        forge(proof := json.loads(text))
        assert check_proof(proof, checkpoint)


def keys():
    private, pem = Ed25519PrivateKey.generate(), serialization.Encoding.PEM
    formats = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    public = private.public_key().public_bytes(pem, serialization.PublicFormat.SubjectPublicKeyInfo)
    return private.private_bytes(pem, *formats), public


@pytest.mark.parametrize("kind", ["sqlite"])
def test_a_signed_checkpoint_is_a_signed_note(engine):
    fill(engine)
    (private, public), (_, strangers) = keys(), keys()
    signed = engine.seal(key=private)
    origin, size, root, blank, line, end = signed.split("\n")
    dash, name, signature = line.split(" ")
    key, signature = serialization.load_pem_public_key(public), b64decode(signature)
    assert (size, len(b64decode(root)), blank, dash, name, end) == ("3", 32, "", "—", origin, "")
    assert signature[:4] == sha256(f"{name}\n\x01".encode() + key.public_bytes_raw()).digest()[:4]
    key.verify(signature[4:], f"{origin}\n{size}\n{root}\n".encode())
    assert engine.verify(checkpoint=signed, key=public) == []
    for text, key in (
        (signed, strangers),
        (engine.seal(), public),
        (signed.replace("\n3", "\n2"), public),
    ):
        with pytest.raises(InvalidInput, match="signature"):
            engine.verify(checkpoint=text, key=key)


def test_both_work_from_the_command_line(cli, engine, url, tmp_path, monkeypatch):
    def saved(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    monkeypatch.setenv("ERSTWHILE_APP", "tests.erasure.people:TYPES")
    fill(engine)
    private, public = (
        saved(name, key) for name, key in zip(("private", "public"), keys(), strict=True)
    )
    sealed = cli("seal", "--key", private).out
    wide = saved("wide", sealed.encode("utf-16"))
    assert "save it as UTF-8" in cli("verify", "--checkpoint", wide).error
    checkpoint = saved("checkpoint", sealed.encode("utf-8-sig"))
    assert (
        "would erase from 1 events"
        in cli("erase", "customer", "c", "--reason", "r", "--dry-run").out
    )
    assert cli("erase", "customer", "c", "--reason", "request 42", "--json").json["positions"] == [
        1
    ]
    assert "erased-" in cli("erase-person", "ada", "--address", "a@b", "--reason", "r").out
    assert "no tenant 'acme'" in cli("erase-tenant", "acme", "--reason", "r").error
    with engine.scope("acme"):
        register(engine, "e")
    assert cli("erase-tenant", "acme", "--reason", "r", "--json").json["records"] == 1
    verified = cli("verify", "--checkpoint", checkpoint, "--key", public)
    assert (verified.status, "request 42" in verified.err) == (0, True)
    listed = saved("list", cli("erasures", "list", "--json").out)
    assert cli("erase-again", listed, "--json").json["positions"] == []
    assert "request 42" in cli("erasures", "list").out
    proof = saved("proof", cli("prove", "customer", "c", "--key", private).out)
    assert cli("check-proof", proof, "--key", public, "--db", "nowhere").status == 0
    assert cli("check-proof", proof, "--checkpoint", checkpoint).status == 1
    assert (cli("compact").status, engine.status().needs_compacting) == (0, False)
    assert not holds(engine, url)


def test_a_forged_erasure_cannot_pass_for_a_part_of_a_real_one(engine, sql):
    fill(engine)
    engine.erase(Customer, "c", reason="asked")
    checkpoint = engine.seal()
    sql(
        "INSERT INTO erstwhile_events SELECT 5, 5, recorded_at, token, type, tenant, 'x', "
        "version, workspace, event, data, source, target, at, actor, metadata, key, cause, "
        "extra, erasure FROM erstwhile_events WHERE position = 4"
    )
    found = engine.verify(checkpoint=checkpoint)
    assert any("adds to an erasure that had ended" in str(each) for each in found)


def test_a_proof_can_be_checked_from_its_saved_text(engine):
    fill(engine)
    checkpoint = engine.seal()
    assert check_proof(engine.prove(Customer, "c").model_dump_json(), checkpoint) == []


def test_both_work_on_a_store_of_format_1(kind, url, sql):
    folder = ROOT / "tests/fixtures/format-1"
    if kind == "sqlite":
        Path(url).write_bytes(gzip.decompress((folder / "sqlite.db.gz").read_bytes()))
    else:
        sql(gzip.decompress((folder / "postgres.sql.gz").read_bytes()))
    with everything.app(url) as engine:
        checkpoint = engine.seal()
        user = next(each for each in engine.find(User) if each.email)
        assert holds(engine, url, user.email)
        engine.erase(User, user.id, whole=True, reason="asked")
        for (actor,) in sql("SELECT DISTINCT actor FROM erstwhile_events WHERE actor IS NOT NULL"):
            with engine.unscoped():
                engine.erase_person(actor, addresses=[user.email], reason="asked")
        assert not holds(engine, url, user.email)
        engine.fire(User, "next", Addressed(email=user.email))
        assert engine.verify(checkpoint=checkpoint) == []
