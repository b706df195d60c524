"""Uses the web console in headless Chromium, against real clusters.

console_check.py PATH/TO/allot FOLDER, which gets a screenshot of each page
"""

import signal
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

from browser import DESKTOP, PHONE, Browser, chromium
from harness import Allot, Secured, Tally, cluster, secured_cluster, wait_for

MARKUP = "<img src=x onerror=alert(1)>&amp;\"'</title> ?#%2F"
KEYWORD = "<script>alert(1)</script>"
MANY = 100_000


@dataclass
class Check:
    browser: Browser
    tally: Tally
    folder: Path

    def says(self, name: str, page: str, *phrases: str) -> None:
        self.tally.expect(f"{name} lacks", [it for it in phrases if it not in page], [])

    def photograph(self, name: str) -> None:
        self.browser.photograph(self.folder / f"{name}.png")

    def demo(self, home: str) -> None:
        browser, backgrounds = self.browser, set()
        pages = {
            "overview": ("", "Revenue until", "Yesterday", "12:00", "100%", "Dry Days Ltd"),
            "bidders": ("bidders", "Summit footwear"),
            "bidder": ("bidder?id=Summit+footwear", "Pace", "summit-ridge-gtx", "Would win"),
            "auction": ("auction?query=trail+shoes", "Wins slot 1", "Outbid", "× ψ"),
            "cluster": ("cluster", "Shard 1", "leader", "follower"),
        }
        for name, (path, *phrases) in pages.items():
            self.says(name, browser.open(home + path), *phrases)
            for width, scheme in [(PHONE, "dark"), (DESKTOP, "light")]:
                browser.emulate(width, scheme)
                fits = browser.evaluate("document.documentElement.scrollWidth <= innerWidth")
                self.tally.expect(f"{name} fits in {width} pixels", fits, True)
                backgrounds.add(browser.evaluate("getComputedStyle(document.body).backgroundColor"))
                self.photograph(f"{name}-{scheme}")
        self.tally.expect("backgrounds", len(backgrounds), 2)
        self.tally.expect("the browser's complaints", browser.complaints(), [])

    def empty(self, home: str) -> None:
        self.says("an empty overview", self.browser.open(home), "No query", "no bidders yet")
        self.photograph("empty")
        self.says("an empty auction", self.browser.open(home + "auction?query=a"), "No bid matches")

    def changes(self, home: str, allot: Allot) -> None:
        """All by keyboard, on a bidder whose names are markup."""
        browser = self.browser
        allot.json("bidder", "add", MARKUP, "--daily-budget", "10", "--bid", f"{KEYWORD}=1")
        browser.open(home + "auction")
        page = browser.enter("[name=query]", KEYWORD)
        self.says("an auction of markup", page, MARKUP, KEYWORD, "Wins slot 1")
        self.tally.expect("elements made of names", browser.texts("script, img"), [])
        self.says("its bidder", browser.enter("td a"), MARKUP, KEYWORD)
        self.tally.expect("elements made of names", browser.texts("script, img"), [])

        amount = "[action='/bidder/{}'] .amount".format
        self.says("pausing", browser.enter("[name=paused]"), "is paused")
        self.says("a new budget", browser.enter(amount("budget"), "12.5"), "in force")
        self.says("a new bid", browser.enter(amount("bid"), "0.75"), "in force")
        it = allot.json("bidder", "show", MARKUP)
        found = it["paused"], it["daily_budget_micros"], [bid["bid_micros"] for bid in it["bids"]]
        self.tally.expect("the cluster has", found, (True, 12_500_000, [750_000]))
        self.says("resuming", browser.enter("[name=paused]"), "is resumed")
        self.tally.expect("the browser's complaints", browser.complaints(), [])
        self.says("a bad amount", browser.enter(amount("budget"), "ten"), "Nothing was changed")
        allot.json("bidder", "set", MARKUP, "--daily-budget", "7")
        self.says("a stale page", browser.enter(amount("budget"), "8"), "somebody else")

    def other_sites(self, home: str, allot: Allot) -> None:
        self.browser.open(home + "bidder?" + urlencode({"id": MARKUP}))
        token = self.browser.evaluate("document.querySelector('[name=token]').value")
        script = "Object.assign(document.createElement('script'), {text: 'window.ran = 1'})"
        self.browser.evaluate(f"document.body.append({script})")
        self.tally.expect(
            "a script that got into the page", self.browser.evaluate("window.ran"), None
        )
        for name, given, headers in [
            ("no token", "", {}),
            ("another origin", token, {"Origin": "http://127.0.0.1:1"}),
            ("another site", token, {"Sec-Fetch-Site": "cross-site"}),
            ("another host name", token, {"Host": "shop.example"}),
        ]:
            self.tally.expect(f"a change with {name}", pause(home, given, headers), 403)
        self.tally.expect("paused by them", allot.json("bidder", "show", MARKUP)["paused"], False)
        self.tally.expect("the same change from the console", pause(home, token, {}), 200)

    def serve_credentials(self, home: str) -> None:
        page = self.browser.open(home + "bidder?" + urlencode({"id": MARKUP}))
        self.says("an ad server's console", page, "do not allow")
        self.tally.expect("its forms", self.browser.texts("form[method=post]"), [])

    def outage(self, secured: Secured) -> None:
        """A new console has read nothing yet, so it must wait for the router that is stopped."""
        router = secured.routers[secured.admin.endpoint]
        with secured.admin.serving("console") as console:
            router.send_signal(signal.SIGSTOP)
            self.browser.driver.get(console["url"] + "bidders")
            self.says("a slow list", self.browser.text(), "Loading the bidders")
            secured.shards[1].kill()
            router.send_signal(signal.SIGCONT)
            wait_for(lambda: "is down" in self.browser.open(console["url"] + "cluster"))
            self.says("the cluster", self.browser.text(), "Shard 1 is down", "is not known")
            self.photograph("shard-down")
            self.says("the overview", self.browser.open(console["url"]), "Shard 1 is down")
            said = wait_for(
                lambda: (
                    "needs shard 1, which is down" in self.browser.open(f"{console['url']}bidders")
                )
            )
            self.tally.expect("the list says what it waits for", said, True)
            router.kill()
            said = wait_for(lambda: "that it is running" in self.browser.open(console["url"]))
            self.tally.expect("it says that its router has stopped", said, True)

    def many_bidders(self, home: str, allot: Allot) -> None:
        browser, file = self.browser, self.folder / "many.csv"
        rows = (f"seller {at},k{at},1,{1 + at * 7919 % MANY}\n" for at in range(MANY))
        file.write_text("bidder,keyword,bid,daily_budget\n" + "".join(rows))
        allot.json("import", file)
        self.says("the list", browser.open(home + "bidders"), "100,000 of", "Page 1 of 2,000")
        browser.enter("th a[href*=budget]")
        self.says("the next page", browser.enter("[rel=next]"), "Page 2 of")
        self.tally.expect("its first budget", browser.texts("td:nth-child(4)")[0], "99,950.00")
        browser.enter("[name=find]", "SELLER 9999")
        self.tally.expect("bidders found", len(browser.texts("tbody tr")), 11)


def pause(home: str, token: str, headers: dict[str, str]) -> int:
    form = urlencode({"token": token, "id": MARKUP, "paused": "true"}).encode()
    try:
        with build_opener(ProxyHandler({})).open(
            Request(home + "bidder/state", form, headers)
        ) as it:
            return int(it.status)
    except HTTPError as error:
        return error.code


def main(binary: Path, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with chromium() as browser:
        check = Check(browser, Tally(), folder)
        with Allot(binary, "127.0.0.1:0").serving("demo", "--console") as demo:
            check.demo(demo["url"].removesuffix("?live=1"))
        with secured_cluster(binary) as secured:
            with secured.admin.serving("console") as console:
                check.empty(console["url"])
                check.changes(console["url"], secured.admin)
                check.other_sites(console["url"], secured.admin)
            ad_server = replace(secured.admin, credentials=secured.secrets / "serve.pem")
            with ad_server.serving("console") as console:
                check.serve_credentials(console["url"])
            check.outage(secured)
        with cluster(binary) as allot, allot.serving("console") as console:
            check.many_bidders(console["url"], allot)
    check.tally.finish()


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), Path(sys.argv[2]))
