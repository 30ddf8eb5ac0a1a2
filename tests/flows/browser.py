"""Drives the page of `cbtd web` in headless Chromium, and saves screenshots in the current folder."""

import itertools
import math
import os
import sys
import time

from selenium import webdriver
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.support.ui import WebDriverWait

options = webdriver.ChromeOptions()
for flag in ["--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--window-size=1400,1000"]:
    options.add_argument(flag)
options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
browser = webdriver.Chrome(service=Service("/usr/bin/chromedriver"), options=options)


def texts(selector):
    return browser.execute_script("return [...document.querySelectorAll(arguments[0])].map(part => part.textContent)", selector)


def wait_for(selector, words):
    WebDriverWait(browser, 60).until(lambda _: any(words in text for text in texts(selector)), f"{selector} lacks {words!r}")


def pick(group):
    browser.execute_script(
        "[...document.querySelectorAll('#streams td')].find(cell => cell.textContent.startsWith(arguments[0])).click()", group
    )
    wait_for("#map-title", group)


def photograph(name):
    backgrounds = set()
    for scheme in ["light", "dark"]:
        browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": scheme}]})
        backgrounds.add(browser.execute_script("return getComputedStyle(document.body).backgroundColor"))
        browser.save_screenshot(f"{name}-{scheme}.png")
    assert len(backgrounds) == 2


def demo():
    wait_for("#summary", "4 routers, 4 streams")
    wait_for("#faults", "from r2 to r4 has lost")
    wait_for("#faults", "TTL 1")
    wait_for("#streams", "dropped: ttl_expired")
    photograph("all")
    pick("239.1.1.2")
    wait_for("#verdict", "It arrives whole")
    assert texts("#map .link.loses") == []
    pick("239.1.1.1")
    wait_for("#verdict", "is lost between r2 and r4")
    wait_for("#map .link.loses", "r2 – r4")
    assert len(texts("#map .link.carries")) == 2 and len(texts("#plots polyline")) == 2
    time.sleep(float(os.environ.get("CBTD_PLOT_SECONDS", 0)))
    photograph("stream")
    browser.find_element("id", "search").send_keys("rtp 10.0.3")
    assert len(texts("#streams tr")) == 1 and "239.1.1.3" in texts("#streams")[0]


def grid(hostile):
    wait_for("#summary", "100 routers")
    wait_for("#faults", f"from r43 to {hostile} has lost")
    pick("239.1.1.1")
    wait_for("#verdict", f"between r43 and {hostile}")
    wait_for("#map .link.loses", hostile)
    wait_for("#hops", hostile)
    photograph("grid")
    assert browser.title == "cbtd" and texts("img") == []
    centres = browser.execute_script(
        "return [...document.querySelectorAll('#map circle')].map(circle => circle.getBoundingClientRect()).map(box => [box.x, box.y])"
    )
    assert len(centres) == 100 and min(math.dist(*pair) for pair in itertools.combinations(centres, 2)) > 16


try:
    browser.get("http://127.0.0.1:9708/")
    {"demo": demo, "grid": grid}[sys.argv[1]](*sys.argv[2:])
    errors = [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE" and "favicon" not in entry["message"]]
    assert errors == [], errors
except Exception:
    browser.save_screenshot("failure.png")
    print(texts("body"), browser.get_log("browser"), file=sys.stderr)
    raise
finally:
    browser.quit()
