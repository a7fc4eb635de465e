"""One record's history, with what shows that a sealed log holds it."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ValidationError

from erstwhile.domain.erasure.erasures import ERASURE, Erased
from erstwhile.domain.errors import InvalidInput, why
from erstwhile.domain.sealing import merkle
from erstwhile.domain.sealing.checkpoints import Checkpoint
from erstwhile.domain.sealing.leaves import Chains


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
