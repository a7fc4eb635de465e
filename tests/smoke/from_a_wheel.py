"""What a user installs works, on the Python in ERSTWHILE_TEST_PYTHON and away from the source tree.

The rest of the suite runs on links to the sources, so it cannot tell what a wheel leaves out.
`.ci/versions` runs this file. Its name keeps it out of `make test`, since it downloads packages.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urljoin

import httpx
import pytest

from tests.support.processes import PATIENCE, ROOT
from tests.test_docs import program

# The first test also waits for the installation.
pytestmark = pytest.mark.timeout(420)

# What reads bytecode, annotations and signatures, or leans on the standard library's details.
OF_THE_INTERPRETER = [
    "tests/core",
    "tests/deploys/test_annotations.py",
    "tests/deploys/test_changes.py",
    "tests/deploys/test_defaults.py",
    "tests/deploys/test_fingerprints.py",
    "tests/erasure/test_marks.py",
    "tests/hosts/test_async.py",
    "tests/hosts/test_tools.py",
    "tests/storage/test_depth.py",
    "tests/storage/test_generated_models.py",
    "tests/test_docs.py::test_a_pages_examples_run_in_order",
    "tests/trust/test_formats.py",
]


@dataclass(frozen=True)
class Installation:
    folder: Path

    @property
    def venv(self):
        return self.folder / "venv"

    def start(self, program, *arguments, **options):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        # The demo's store is then removed with the rest.
        environment["TMPDIR"] = str(self.folder)
        command = [self.venv / "bin" / program, *arguments]
        return subprocess.Popen(command, cwd=self.folder, env=environment, text=True, **options)

    def run(self, program, *arguments):
        with self.start(program, *arguments, stdout=subprocess.PIPE) as process:
            printed, _ = process.communicate()
        assert process.returncode == 0, printed
        return printed

    def ask(self, *arguments):
        return json.loads(self.run("erstwhile", *arguments, "--json"))


def left_by_earlier_builds(folder, names):
    """setuptools would pack whatever it finds in `build`, or finds listed in an egg-info."""
    if Path(folder) != ROOT:
        return ["__pycache__"]
    return [name for name in names if re.fullmatch(r"build|dist|\..*|.*\.egg-info", name)]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    installation = Installation(tmp_path_factory.mktemp("installed"))
    work = tmp_path_factory.mktemp("building")
    source = shutil.copytree(ROOT, work / "source", ignore=left_by_earlier_builds)
    python = os.environ.get("ERSTWHILE_TEST_PYTHON", sys.executable)
    subprocess.run([python, "-m", "venv", installation.venv], check=True)
    installation.run("pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", work, source)
    shutil.rmtree(source)
    [wheel] = work.glob("*.whl")
    installation.run("pip", "install", "--quiet", "--no-compile", f"{wheel}[console]")
    yield installation
    shutil.rmtree(installation.folder)


@pytest.fixture(scope="module")
def demo(installed):
    """The options that name a new demo's store and code."""
    made = installed.ask("demo")
    return ["--db", made["db"], "--app", made["app"]]


def test_the_package_is_imported_from_the_installation(installed):
    origin = installed.run("python", "-c", "import erstwhile; print(erstwhile.__file__)")
    package = Path(origin.strip()).resolve().parent
    assert package.is_relative_to(installed.venv.resolve())
    assert (package / "py.typed").exists()


def test_the_readme_example_runs_on_each_store(installed, url, sql):
    """On PostgreSQL this needs the packaged SQL."""
    installed.run("python", "-c", program(ROOT / "README.md").replace('":memory:"', repr(url), 1))
    assert sql("SELECT count(*) FROM erstwhile_events") == [(3,)]


def test_the_command_reads_and_writes_the_demos_store(installed, demo):
    assert installed.ask("show", "invoice", "inv-1", *demo)["state"] == "paid"
    assert len(installed.ask("history", "invoice", "inv-1", *demo)) == 6
    assert installed.ask("fire", "invoice", "inv-2", "paid", *demo)["state"] == "paid"
    assert installed.ask("counts", "invoice", *demo)["paid"] == 2
    assert installed.ask("verify", *demo)["ok"]


def test_the_console_has_its_templates_and_static_files(installed, demo):
    command = ["erstwhile", "console", "--port", "0", *demo]
    with installed.start(*command, stderr=subprocess.PIPE) as server:
        try:
            *_, address = server.stderr.readline().split()
            with httpx.Client(timeout=PATIENCE, trust_env=False) as web:
                page = web.get(urljoin(address, "record?type=invoice&id=inv-1"))
                assert "Version 6 of 6" in page.text
                for link in ("", "chart.svg?type=invoice", "console.css", "console.js", "icon.svg"):
                    assert web.get(urljoin(address, link)).status_code == 200, link
        finally:
            server.kill()


def test_the_tests_that_a_new_python_could_break_pass(installed):
    """It comes last, since what it installs could hide a dependency that the wheel lacks."""
    tools = ["hypothesis", "pytest", "pytest-timeout", "pytest-xdist"]
    libraries = [
        "django",
        "eventsourcing[crypto]",
        "fastapi",
        "httpx",
        "psycopg[pool]",
        "opentelemetry-sdk",
        "sqlalchemy",
    ]
    installed.run("pip", "install", "--quiet", *tools, *libraries)
    options = ["-q", "-n", "auto", "-k", "not postgres", "-p", "no:cacheprovider"]
    command = [installed.venv / "bin/pytest", *options, *OF_THE_INTERPRETER]
    subprocess.run(command, cwd=ROOT, check=True)
