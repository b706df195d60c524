"""Headless Chromium, as an operator would use it on the console."""

import base64
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harness import wait_for
from selenium.webdriver import ActionChains, Chrome, ChromeOptions, ChromeService, Keys

DESKTOP, PHONE = 1200, 360


@dataclass
class Browser:
    driver: Chrome

    def evaluate(self, expression: str) -> Any:
        return self.driver.execute_script(f"return {expression}")

    def texts(self, selector: str) -> list[str]:
        found = self.evaluate(
            f"[...document.querySelectorAll({selector!r})].map(it => it.innerText)"
        )
        return list(found)

    def text(self) -> str:
        return " ".join(self.texts("body"))

    def open(self, url: str) -> str:
        """Returns the page's text once nothing on it is loading."""
        self.driver.get(url)
        wait_for(lambda: self.text() and "Loading the" not in self.text())
        return self.text()

    def emulate(self, width: int, scheme: str) -> None:
        screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})

    def enter(self, selector: str, text: str = "") -> str:
        """Tabs to an element, types, and presses Enter. Returns the next page's text."""
        for _ in range(200):
            ActionChains(self.driver).send_keys(Keys.TAB).perform()
            if self.evaluate(f"document.activeElement.matches({selector!r})"):
                break
        else:
            raise LookupError(f"Tab does not reach {selector}")
        began = self.evaluate("performance.timeOrigin")
        ActionChains(self.driver).send_keys(text, Keys.ENTER).perform()
        now = "document.readyState == 'complete' && performance.timeOrigin"
        wait_for(lambda: self.evaluate(now) not in (False, began))
        wait_for(lambda: self.text() and "Loading the" not in self.text())
        return self.text()

    def complaints(self) -> list[str]:
        """Since the last call. What a content security policy blocks is among them."""
        log = self.driver.execute("getLog", {"type": "browser"})["value"]
        return [it["message"] for it in log]

    def photograph(self, file: Path) -> None:
        width, height = self.evaluate("[innerWidth, document.documentElement.scrollHeight]")
        clip = {"x": 0, "y": 0, "width": width, "height": height, "scale": 1}
        whole = {"captureBeyondViewport": True, "clip": clip}
        picture = self.driver.execute_cdp_cmd("Page.captureScreenshot", whole)
        file.write_bytes(base64.b64decode(picture["data"]))


@contextmanager
def chromium() -> Iterator[Browser]:
    options = ChromeOptions()
    # A container gives it no sandbox. It resolves no name, so it reaches only our own servers.
    for flag in ["headless", "no-sandbox", "disable-dev-shm-usage", "no-proxy-server"]:
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    with Chrome(options, ChromeService(shutil.which("chromedriver"))) as driver:
        yield Browser(driver)
