"""Fingerprints of the code that derives stored rows.

Two versions of an application share derived rows exactly when their fingerprints agree. So a
fingerprint must change whenever the meaning may have, and should stay put otherwise: across
layout, comments, renamed variables, and versions of Python and pydantic.
"""

from erstwhile.infrastructure.codec.fingerprint.digests import digest
from erstwhile.infrastructure.codec.fingerprint.subjects import of_projection, of_type

__all__ = ["digest", "of_projection", "of_type"]
