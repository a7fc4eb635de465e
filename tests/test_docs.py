import re
import subprocess
import sys

import pytest

from tests.support.processes import ROOT, run_python

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def program(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S))


@pytest.mark.parametrize("page", list(filter(program, PAGES)), ids=lambda page: page.name)
def test_a_pages_examples_run_in_order(page, url, tmp_path):
    script = tmp_path / "example.py"
    script.write_text(program(page).replace('":memory:"', repr(url), 1))
    done = run_python(script, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_example_passes_strict_type_checking(tmp_path):
    script = tmp_path / "example.py"
    typed = "\n    from typing import assert_type\n    assert_type(invoice, Invoice)\n"
    script.write_text(program(ROOT / "README.md") + typed)
    command = [sys.executable, "-m", "mypy", "--strict", "--config-file=", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_every_test_that_the_guarantees_name_exists():
    sources = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    named = re.findall(r"`(test_\w+|tests/[\w/.]+)`", (ROOT / "docs/guarantees.md").read_text())
    assert [n for n in named if f"def {n}(" not in sources and not (ROOT / n).exists()] == []


def test_every_path_and_function_on_the_map_of_the_code_exists():
    page = (ROOT / "docs/architecture.md").read_text()
    paths = re.findall(r"`((?:application|domain|infrastructure|projections)/[\w/.]+)`", page)
    assert [path for path in paths if not (ROOT / path).exists()] == []
    placed = re.findall(r"`(?:\w+\.)?(\w+)` in\s`([\w/]+\.(?:py|sql))`", page)
    assert len(placed) > 10
    for name, path in placed:
        assert re.search(rf"\b{name}\b", (ROOT / path).read_text()), (name, path)
