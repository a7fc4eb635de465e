"""Checkpoints of a sealed log, and the proofs that such a log holds one record's history."""

from base64 import b64decode, b64encode
from collections.abc import Mapping
from contextlib import suppress
from hashlib import sha256
from typing import Any, NamedTuple, Self

from pydantic import BaseModel, ValidationError

from erstwhile.domain.erasure.erasures import ERASURE, Erased
from erstwhile.domain.errors import InvalidInput, why
from erstwhile.domain.sealing import merkle
from erstwhile.domain.sealing.leaves import Chains

_DASH = "\N{EM DASH} "
_ED25519 = b"\x01"
_LONGEST = 100_000


class Checkpoint(NamedTuple):
    """The root of the tree over a log's first `size` events.

    Its text has the form of C2SP's tlog-checkpoint, and is signed as its signed notes are.
    """

    origin: str
    size: int
    root: bytes

    @classmethod
    def parse(cls, text: str, key: bytes | None = None) -> Self:
        """From its text. Given a key in PEM, the text must have that key's signature."""
        # As an editor or a shell on Windows may have saved it.
        text = text.removeprefix("\ufeff").replace("\r\n", "\n") if isinstance(text, str) else ""
        body, _, signatures = text[:_LONGEST].partition("\n\n")
        try:
            origin, size, root, *_ = body.split("\n")
            parsed = cls(origin, int(size), b64decode(root, validate=True))
            if not origin or str(parsed.size) != size or parsed.size < 0 or len(parsed.root) != 32:
                raise ValueError
        except ValueError:
            raise InvalidInput("this is not a checkpoint, as `erstwhile seal` prints one") from None
        if key is not None and not _is_signed(f"{body}\n", signatures, _public(key)):
            raise InvalidInput("the checkpoint does not have the signature of this key")
        return parsed

    def text(self, key: bytes | None = None) -> str:
        """Given an Ed25519 private key in PEM, it is signed under the name of its origin."""
        body = f"{self.origin}\n{self.size}\n{b64encode(self.root).decode()}\n"
        if key is None:
            return body
        private = private_key(key)
        signature = _key_id(self.origin, private.public_key()) + private.sign(body.encode())
        return f"{body}\n{_DASH}{self.origin} {b64encode(signature).decode()}\n"


def _key_id(name: str, public: Any) -> bytes:
    return sha256(name.encode() + b"\n" + _ED25519 + public.public_bytes_raw()).digest()[:4]


def _is_signed(body: str, signatures: str, public: Any) -> bool:
    from cryptography.exceptions import InvalidSignature

    for line in signatures.splitlines():
        with suppress(ValueError, InvalidSignature):
            name, encoded = line.removeprefix(_DASH).split(" ")
            signature = b64decode(encoded, validate=True)
            if signature[:4] == _key_id(name, public):
                public.verify(signature[4:], body.encode())
                return True
    return False


def private_key(pem: bytes) -> Any:
    """A key that can sign."""
    key = _loaded(pem)
    if not hasattr(key, "sign"):
        raise InvalidInput("this is a public key, and signing needs the private one")
    return key


def _public(pem: bytes) -> Any:
    key = _loaded(pem)
    return key.public_key() if hasattr(key, "sign") else key


def _loaded(pem: bytes) -> Any:
    try:
        from cryptography.exceptions import UnsupportedAlgorithm
        from cryptography.hazmat.primitives import serialization
        from cryptography.hazmat.primitives.asymmetric import ed25519
    except ImportError:
        raise InvalidInput("signatures need the extra `signing`, for cryptography") from None
    key: Any = None
    with suppress(ValueError, TypeError, UnsupportedAlgorithm):
        if b"PRIVATE KEY" in pem:
            key = serialization.load_pem_private_key(pem, password=None)
        else:
            key = serialization.load_pem_public_key(pem)
    if not isinstance(key, ed25519.Ed25519PrivateKey | ed25519.Ed25519PublicKey):
        raise InvalidInput(
            "the key must be the bytes of an Ed25519 key in PEM, with no password, as "
            "`openssl genpkey -algorithm ed25519` makes"
        )
    return key


class ProvenEvent(BaseModel, frozen=True, defer_build=True):
    """An event's columns as they are stored, its salt, and its path in the tree, in hexadecimal."""

    columns: dict[str, str | int | None]
    salt: str
    index: int
    path: list[str]


class Proof(BaseModel, frozen=True, defer_build=True):
    """A record's events, and the erasures that have rewritten any of them."""

    checkpoint: str
    events: list[ProvenEvent]
    erasures: list[ProvenEvent]


def check_proof(
    proof: Proof | Mapping[str, Any] | str, checkpoint: str, *, key: bytes | None = None
) -> list[str]:
    """What is wrong with a proof, by a checkpoint that you trust. It needs no store."""
    trusted = Checkpoint.parse(checkpoint, key)
    try:
        if isinstance(proof, str):
            proof = Proof.model_validate_json(proof)
        proof = Proof.model_validate(proof)
    except ValidationError as error:
        raise InvalidInput(f"this is not a proof: {why(error)}") from None
    if Checkpoint.parse(proof.checkpoint) != trusted:
        return ["the proof was made for another checkpoint: make one for this"]
    try:
        return _problems(proof, trusted)
    except (KeyError, TypeError, ValueError) as error:
        return [f"the proof is malformed: {why(error) if isinstance(error, ValueError) else error}"]


def _problems(proof: Proof, checkpoint: Checkpoint) -> list[str]:
    problems, chains = list[str](), Chains()
    for each in proof.erasures:
        position, data = int(each.columns["position"] or 0), str(each.columns["data"])
        if each.columns["type"] != ERASURE:
            return [f"position {position} is not an erasure"]
        # One that does not bear on this record may be missing between two that do.
        ours = {event.columns["position"] for event in (*proof.events, *proof.erasures)}
        broken = set(chains.add(position, Erased.model_validate_json(data))) & ours
        problems += (f"position {at} changed between two erasures" for at in sorted(broken))
    for each in (*proof.events, *proof.erasures):
        if problem := _fault(each, chains, checkpoint):
            problems.append(f"position {each.columns['position']}: {problem}")
    records = {
        tuple(each.columns[name] for name in ("type", "tenant", "id")) for each in proof.events
    }
    versions = [each.columns["version"] for each in proof.events]
    if len(records) != 1 or versions != list(range(1, len(versions) + 1)):
        problems.append("the events are not one record's, in order from its first")
    return problems


def _fault(event: ProvenEvent, chains: Chains, checkpoint: Checkpoint) -> str | None:
    try:
        leaf = chains.leaf_of(event.columns, bytes.fromhex(event.salt))
    except ValueError as error:
        return str(error)
    hashes = list(map(bytes.fromhex, event.path))
    if merkle.root_by_path(leaf, event.index, checkpoint.size, hashes) != checkpoint.root:
        return "the checkpoint's log does not hold this event"
    return None
