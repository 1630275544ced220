"""The system's Chromium, driven by Playwright."""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

PROGRAM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
needs_chromium = pytest.mark.skipif(not PROGRAM, reason="needs Chromium")

PATIENCE_MS = 30_000
FLAGS = (
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)

expect.set_options(timeout=PATIENCE_MS)


@contextmanager
def chromium():
    """Holds this thread's event loop, so it must end before any async test begins."""
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=PROGRAM, args=FLAGS) as browser,
    ):
        yield browser


class Visitor:
    """A browser profile with one tab, which notes whatever the console complains of."""

    def __init__(self, browser, server, **options):
        self.server, self.complaints, self.requests = server, [], []
        self.context = browser.new_context(base_url=server.url, **options)
        self.context.set_default_timeout(PATIENCE_MS)
        self.page = self.context.new_page()
        self.page.on("console", self._note)
        self.page.on("pageerror", lambda error: self.complaints.append(error.stack))
        self.page.on("request", lambda request: self.requests.append(request.url))

    def _note(self, message):
        if message.type in ("error", "warning"):
            self.complaints.append(f"{message.text} at {message.location['url']}")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.context.close()

    def submit_login(self, username, password):
        self.page.get_by_label("Username").fill(username)
        self.page.get_by_label("Password").fill(password)
        self.page.keyboard.press("Enter")

    def sign_in(self, username="admin", password=None, at=""):
        self.page.goto(f"/#/{at}")
        self.submit_login(username, password or self.server.secrets["BOTPLANE_ADMIN_PASSWORD"])
        expect(self.page.get_by_role("button", name="Sign out")).to_be_visible()
        return self

    def open(self, address):
        """Goes to a view as a link would, with no reload."""
        left = self.page.query_selector("main")
        self.page.evaluate(
            """hash => {
                if (location.hash === hash) dispatchEvent(new Event("hashchange"));
                location.hash = hash;
            }""",
            f"#/{address}",
        )
        left.wait_for_element_state("hidden")
        return self.page

    def take_complaints(self):
        taken = self.complaints.copy()
        self.complaints.clear()
        return taken
