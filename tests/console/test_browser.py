import re
import shutil
import subprocess

import pytest

from tests.support.processes import PATIENCE, child

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")


@pytest.fixture
def page(engine, url):
    from playwright.sync_api import sync_playwright

    command = (
        "-m",
        "erstwhile",
        "console",
        "--port",
        0,
        "--db",
        url,
        "--app",
        "tests.support.everything:app",
    )
    with child(*command, stderr=subprocess.PIPE) as server, sync_playwright() as playwright:
        address = server.stderr.readline().split()[-1]
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-quic"])
        page, complaints = browser.new_page(base_url=address), []
        page.set_default_timeout(PATIENCE * 1000)
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.on("dialog", complaints.append)
        page.on("request", lambda r: r.url.startswith(address) or complaints.append(r.url))
        yield page
        browser.close()
    assert complaints == []


def test_the_keyboard_drags_a_record_back_in_time_to_a_url_that_can_be_shared(page):
    page.goto("./")
    page.get_by_role("navigation").get_by_text("invoice").press("Enter")
    # The overview has a link to the record too, and a key pressed there could be lost.
    page.wait_for_url(re.compile("/type"))
    page.get_by_role("link", name="inv", exact=True).press("Enter")
    page.wait_for_url(re.compile("/record"))
    page.get_by_role("slider").press("ArrowLeft")
    page.wait_for_url(re.compile("version=2$"))
    for _ in range(2):
        assert page.locator(".changed").all_inner_texts() == ["total\t9.50 0"]
        assert "Version 2 of 3" in page.locator("#moment").inner_text()
        page.reload()


def test_no_page_runs_stored_text_or_breaks_its_own_policy_in_either_theme(page):
    backgrounds = set()
    for theme in ("light", "dark"):
        page.emulate_media(color_scheme=theme)
        for link in ("./", "type?type=case", "type?type=card", "runs", "log"):
            page.goto(link)
            page.goto(page.locator("main td a").last.get_attribute("href"))
            assert page.locator("main script, main img[src=x]").count() == 0
        backgrounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
    assert len(backgrounds) == 2
