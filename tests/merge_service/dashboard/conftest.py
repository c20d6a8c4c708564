from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from benchmarks.browser import chromium

expect.set_options(timeout=60_000)

# An element with this class can only have come from markup that took effect.
WATCH_FOR_MARKUP = """
new MutationObserver(() => {
  if (document.querySelector(".injected, a[href*=injected], a[*|href*=injected]")) {
    console.error("markup took effect");
  }
}).observe(document, {childList: true, subtree: true});
"""


@pytest.fixture(scope="module")
def browser(ray):
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser, service):
    """Fails on a console error, a request to another origin, and markup that takes effect.

    A test that provokes refusals lists their statuses in `page.tolerated`.
    """
    context = browser.new_context(viewport={"width": 1100, "height": 800})
    context.set_default_timeout(60_000)
    page, faults = context.new_page(), []
    page.tolerated = []

    def note_request(request):
        address = urlsplit(request.url)
        is_own = address.scheme in ("data", "blob") or request.url.startswith(f"{service.url}/")
        if not (is_own or (address.scheme == "file" and request.is_navigation_request())):
            faults.append(f"a request to {request.url}")

    page.add_init_script(WATCH_FOR_MARKUP)
    page.on("request", note_request)
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.faults = faults
    yield page
    context.close()
    tolerated = [f"status of {t} " if isinstance(t, int) else t for t in page.tolerated]
    assert [fault for fault in faults if not any(each in fault for each in tolerated)] == []
