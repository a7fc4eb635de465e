"""The commands that seal the log and prove records."""

import sys
from typing import Annotated

import orjson
from typer import Argument, Option

from erstwhile.cli.options import Id, Shared, TypeName
from erstwhile.cli.output import note, print_json, say
from erstwhile.cli.reading_files import bytes_of, text_of
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.sealing import proofs

SigningKey = Annotated[
    str | None, Option(metavar="FILE", help="Sign with this Ed25519 private key, in PEM.")
]
PublicKey = Annotated[
    str | None, Option(metavar="FILE", help="The checkpoint must be signed by this key, in PEM.")
]


def key_in(file: str | None) -> bytes | None:
    """The key that an option names."""
    return None if file is None else bytes_of(file)


def seal(shared: Shared, key: SigningKey = None) -> None:
    """Seal the log, and print a checkpoint to keep outside the database."""
    with shared.engine() as engine:
        checkpoint = engine.seal(key=key_in(key))
    if shared.json:
        return print_json({"checkpoint": checkpoint})
    if stream := getattr(sys.stdout, "buffer", None):
        stream.write(checkpoint.encode())  # Its form is UTF-8, whatever the terminal's is.
    else:
        sys.stdout.write(checkpoint)


def prove(
    shared: Shared,
    type: TypeName,
    id: Id,
    checkpoint: Annotated[
        str | None, Option(metavar="FILE", help="For this checkpoint, and not a new one.")
    ] = None,
    key: SigningKey = None,
) -> None:
    """Print a record's history as JSON, with proof that the sealed log holds each event."""
    text = None if checkpoint is None else text_of(checkpoint)
    with shared.engine() as engine:
        proof = engine.prove(shared.type(engine, type), id, checkpoint=text, key=key_in(key))
    print_json(proof.model_dump())


def check_proof(
    shared: Shared,
    file: Annotated[str, Argument(metavar="FILE", help="From `prove`.")],
    checkpoint: Annotated[
        str | None, Option(metavar="FILE", help="The checkpoint that you trust.")
    ] = None,
    key: PublicKey = None,
) -> int:
    """Check a proof by a checkpoint, or by the key that signed its own. It needs no store."""
    if checkpoint is None and key is None:
        raise InvalidInput(
            "anyone can make up a proof: give the --checkpoint or --key that you trust"
        )
    try:
        proof = orjson.loads(text_of(file))
        text = proof["checkpoint"] if checkpoint is None else None
    except (ValueError, TypeError, KeyError):
        raise InvalidInput(f"{file} is not what `prove` prints") from None
    problems = proofs.check_proof(proof, text or text_of(checkpoint or ""), key=key_in(key))
    if shared.json:
        print_json({"ok": not problems, "problems": problems})
    else:
        for line in problems or [f"the sealed log holds these {len(proof['events']):,} events"]:
            say(line)
    if problems:
        note("error: the proof does not hold")
    return 1 if problems else 0
