"""A program that follows the docs of the last release keeps working."""

import json
import os
import subprocess
import sysconfig
from pathlib import Path

import httpx
import pytest

from tests.fixtures.released import FIXTURES
from tests.support.processes import PATIENCE, ROOT, child
from tests.surface import PARTS, shop
from tests.surface.comparison import breaks

RELEASES = {path.name: json.loads(path.read_text()) for path in sorted(FIXTURES.glob("api-*.json"))}
CONSOLE = ["console", "--port", "0", "--host", "127.0.0.1", "--allow-host", "shop.test"]


@pytest.mark.parametrize("part", PARTS)
def test_all_that_was_released_still_works(part, tmp_path):
    current = PARTS[part](tmp_path)
    found = [
        fault
        for name, released in RELEASES.items()
        for fault in breaks(released.get(part, {}), current, (name, part))
    ]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("flags", "variables"),
    [(["--token", "t0ken"], {}), ([], {"ERSTWHILE_TOKEN": "t0ken"})],
    ids=["flag", "variable"],
)
def test_the_console_command_serves_those_who_have_its_token(tmp_path, flags, variables):
    store = {"ERSTWHILE_DB": str(shop.stock(tmp_path / "shop.db")), "ERSTWHILE_APP": shop.APP}
    environment = os.environ | store | variables
    command = ["-m", "erstwhile", *CONSOLE, *flags]
    with child(*command, env=environment, stderr=subprocess.PIPE) as server:
        *_, address = server.stderr.readline().split()
        with httpx.Client(headers={"host": "shop.test"}, timeout=PATIENCE, trust_env=False) as web:
            assert web.get(address).status_code == 401
            assert web.get(address, auth=("anyone", "t0ken")).status_code == 200


def test_the_installed_script_runs_the_command():
    script = Path(sysconfig.get_path("scripts"), "erstwhile")
    command = [script, "graph", "invoice", "--app", "erstwhile.demo:app", "--json"]
    printed = subprocess.check_output(command, cwd=ROOT)
    assert json.loads(printed)["terminal"] == ["paid", "void"]
