"""What each process did and was told, kept outside the store."""

import json
import os
import time


class Journal:
    """One file for each life of a process, so that a torn line can only be the last."""

    def __init__(self, folder, name):
        self.folder, self.name = folder, name
        self._file = os.open(path(folder, name), os.O_WRONLY | os.O_CREAT | os.O_APPEND)

    def note(self, what, **details):
        line = json.dumps({"what": what, "by": self.name, "time": time.time(), **details})
        # Unbuffered: once the kernel has the line, `kill -9` cannot take it back.
        os.write(self._file, line.encode() + b"\n")


def path(folder, name):
    return folder / f"{name}.jsonl"


def read(folder, name="*"):
    files = sorted(folder.glob(f"{name}.jsonl"))
    return [json.loads(line) for file in files for line in file.read_bytes().split(b"\n")[:-1]]


def only(notes, what):
    return [note for note in notes if note["what"] == what]
