"""What JSON drops from a value, such as a datetime's zone, is kept in notes beside that JSON.

`comparing` finds the notes by comparing a value with the copy that its JSON gives. `restoring`
applies them to such a copy. A difference that no note can describe refuses the write.
"""

from erstwhile.infrastructure.codec.notes.comparing import ATOMS, Inexact, Inspector
from erstwhile.infrastructure.codec.notes.restoring import Note, Notes, restore

__all__ = ["ATOMS", "Inexact", "Inspector", "Note", "Notes", "restore"]
