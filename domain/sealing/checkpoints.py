"""Checkpoints in the form of C2SP's tlog-checkpoint, signed as its signed notes are."""

from base64 import b64decode, b64encode
from contextlib import suppress
from hashlib import sha256
from typing import Any, NamedTuple, Self

from erstwhile.domain.errors import InvalidInput

_DASH = "\N{EM DASH} "
_ED25519 = b"\x01"
_LONGEST = 100_000


class Checkpoint(NamedTuple):
    """The root of the tree over a log's first `size` events."""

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
