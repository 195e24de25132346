"""Headless Chromium, driven through ChromeDriver's WebDriver interface on loopback."""

import base64
import json
import os
import re
import shutil
import subprocess
from contextlib import closing, contextmanager
from urllib.request import ProxyHandler, Request, build_opener

import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
CHROMEDRIVER = shutil.which("chromedriver")
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1100,1000"
)

needs_chromium = pytest.mark.skipif(
    not (CHROMIUM and CHROMEDRIVER), reason="needs chromium and chromedriver on PATH"
)
open_directly = build_opener(ProxyHandler({})).open


class Browser:
    def __init__(self, port, profile):
        flags = [*FLAGS.split(), f"--user-data-dir={profile}"]
        flags.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            flags.append("--no-sandbox")
        logs = {"goog:loggingPrefs": {"browser": "ALL", "performance": "ALL"}}
        options = {"goog:chromeOptions": {"binary": CHROMIUM, "args": flags}}
        wanted = {"alwaysMatch": options | logs}
        self._url = f"http://127.0.0.1:{port}/session"
        self._url += "/" + self._call("POST", "", capabilities=wanted)["sessionId"]

    def visit(self, url):
        self._call("POST", "/url", url=url)

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map(node => node.innerText)"
        return self._call("POST", "/execute/sync", script=script, args=[selector])

    def run(self, script):
        return self._call("POST", "/execute/sync", script=script, args=[])

    def console(self):
        """The messages since the last call."""
        return [entry["message"] for entry in self._call("POST", "/se/log", type="browser")]

    def requests(self):
        """The URLs that were asked for since the last call."""
        entries = self._call("POST", "/se/log", type="performance")
        events = [json.loads(entry["message"])["message"] for entry in entries]
        sent = [event for event in events if event["method"] == "Network.requestWillBeSent"]
        return [event["params"]["request"]["url"] for event in sent]

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self._call("GET", "/screenshot")))

    def close(self):
        self._call("DELETE", "")

    def _call(self, method, path, **body):
        request = Request(self._url + path, json.dumps(body).encode() if body else None)
        request.method = method
        with open_directly(request, timeout=120) as response:
            return json.load(response)["value"]


@contextmanager
def chromium(profile):
    # ChromeDriver picks a port that is free for IPv6, and gives up if it is taken for IPv4.
    for _ in range(3):
        command = [CHROMEDRIVER, "--port=0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as driver:
            try:
                lines = (re.search(r"successfully on port (\d+)", line) for line in driver.stdout)
                if started := next(filter(None, lines), None):
                    with closing(Browser(started[1], profile)) as browser:
                        yield browser
                    return
            finally:
                driver.terminate()
    pytest.fail("ChromeDriver did not start.")
