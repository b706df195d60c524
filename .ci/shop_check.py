"""Visits the example shop as a customer would, and checks that a click on an ad is billed.

shop_check.py PATH/TO/allot PATH/TO/ad_server
"""

import re
import subprocess
import sys
import time
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from harness import Allot, Tally, cluster

PRODUCTS = Path(__file__).resolve().parent.parent / "samples" / "products.csv"


def visit(address: str) -> str:
    with build_opener(ProxyHandler({})).open(address, timeout=30) as page:
        return str(page.read().decode())


def sponsored(address: str) -> list[str]:
    """The links of a page's ads. A slow shop shows none, so it is asked again."""
    deadline = time.monotonic() + 60
    while not (links := re.findall(r"href=(/click/[^>]+)>", visit(address))):
        if time.monotonic() > deadline:
            break
    return links


def check(allot: Allot, shop: subprocess.Popen[str]) -> None:
    assert shop.stdout
    tally, home = Tally(), shop.stdout.readline().split()[1].removesuffix("/?q=boots")
    for page, kind in [("/?q=boots", "boot"), ("/category/tents", "tent")]:
        ads = [link.split("/")[2] for link in sponsored(home + page)]
        tally.expect(f"{page} has an ad for a {kind}", any(ad.startswith(kind) for ad in ads), True)
        tally.expect(f"{page} has one for what is out of stock", "boot-3" in ads, False)
    link = sponsored(home + "/?q=boots")[0]
    for outcome in ["Billed", "Duplicate"]:
        visit(home + link)
        tally.expect("a click", shop.stdout.readline().split()[1], f"{outcome},")
    clicks = sum(row["clicks"] for row in allot.json("report")["rows"])
    tally.expect("clicks in the report", clicks, 1)
    tally.finish()


def main(binary: str, ad_server: str) -> None:
    with cluster(Path(binary)) as allot:
        allot.json("import", PRODUCTS)
        command = [ad_server, "127.0.0.1:0", allot.endpoint]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as shop:
            try:
                check(allot, shop)
            finally:
                shop.terminate()


if __name__ == "__main__":
    main(*sys.argv[1:])
