"""The faults that strike at one moment. Those that take a while are in `rollouts`."""

import time

import psycopg

from tests.soak.app import LOCK_TIMEOUT

FAIL_OVER = "failed over"
_OTHERS = "backend_type = 'client backend' AND pid <> pg_backend_pid()"


def faults(slots, server, fail_over, random):
    """By name, functions that say whether the fault found anything to hit."""

    def kill(role):
        # To kill a process that is still importing would test nothing.
        working = [slot for slot in slots if slot.role == role and slot.is_working()]
        if working:
            slot = random.choice(working)
            slot.restart(slot.version)
        return bool(working)

    def cut():
        with psycopg.connect(server.url, autocommit=True) as connection:
            sql = f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {_OTHERS}"
            return any(hit for (hit,) in connection.execute(sql))

    def crash(seconds):
        server.stop("immediate")
        time.sleep(seconds)
        server.start()
        return True

    found = {
        "writer killed": lambda: kill("writer"),
        "worker killed": lambda: kill("worker"),
        "rebuild killed": lambda: kill("rebuild"),
        "eraser killed": lambda: kill("eraser"),
        FAIL_OVER: fail_over,
    }
    if server:
        found["connections cut"] = cut
        found["server crashed"] = lambda: crash(0)
        found["server crashed and stayed away"] = lambda: crash(LOCK_TIMEOUT * 1.2)
    return found


def schedule(names, random):
    """Every fault in each round. Those that catch a commit in flight come more often."""
    often = [name for name in names if name in ("writer killed", "connections cut")]
    round = [*names, *often, *often]
    while True:
        yield from random.sample(round, len(round))
