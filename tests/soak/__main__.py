"""Writers, workers and a rebuild under faults, fail-overs and deploys, and the checks."""

import argparse
import secrets
import shutil
import sys
import tempfile
from pathlib import Path

from tests.soak.run import soak
from tests.soak.sabotage import SABOTAGES

STORES = ["sqlite", "postgres"]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="of chaos, for each store")
    parser.add_argument(
        "--seed", type=int, default=secrets.randbelow(10**6), help="an odd one also shrinks batches"
    )
    parser.add_argument("--store", choices=STORES, help="both by default")
    parser.add_argument("--sabotage", choices=SABOTAGES, help="what to remove, in order to fail")
    given = parser.parse_args()
    failed = False
    for store in [given.store] if given.store else STORES:
        print(f"{store}, seed {given.seed}", flush=True)
        folder = Path(tempfile.mkdtemp(prefix="erstwhile-soak-"))
        report = soak(
            store, folder, seconds=given.seconds, seed=given.seed, sabotage=given.sabotage
        )
        print(report)
        if report.problems:
            failed = True
            print(f"FAILED: the journals are in {folder}\n")
        else:
            shutil.rmtree(folder)
            print("passed\n")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
