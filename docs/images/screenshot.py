"""Makes console.png: simulates the made-up hillside town until the afternoon, then photographs it.

Run it as `python docs/images/screenshot.py`. It needs Chromium, and takes about a minute.
"""

import shutil
from datetime import UTC, datetime
from importlib.resources import files
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image
from playwright.sync_api import sync_playwright

from dispatch.site.load import load_site
from dispatch.site.operation import Control
from dispatch.state import State
from services.api.server import listen
from services.embedded.host import running
from services.simulator.link import connect, run_against_service
from services.simulator.plant import SimulatedPlant

START, PLAYED_S = datetime(2026, 6, 9, tzinfo=UTC), 15 * 3600 + 2400
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]


def photograph(url: str, file: Path) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(viewport={"width": 1920, "height": 1080})
        page.goto(url)
        page.set_default_timeout(120_000)
        for part in (".symbol", ".costs", ".coming", ".measured[d*=L]"):
            page.wait_for_selector(part, state="attached")
        while (new := page.get_by_role("button", name="Acknowledge")).count():
            new.first.click()  # as the night shift would have done
            page.wait_for_timeout(2000)
        page.wait_for_timeout(2000)
        picture = Image.open(BytesIO(page.screenshot())).convert("RGB")
    picture.quantize(dither=Image.Dither.NONE).save(file, optimize=True)  # a third of the size


def main() -> None:
    site = load_site(Path(str(files("services") / "examples" / "hillside.yaml")))
    site = site.model_copy(update={"control": Control(mode="automatic")})
    works = SimulatedPlant(
        site, State(START, {name: tank.level for name, tank in site.tanks.items()})
    )
    with (
        TemporaryDirectory() as folder,
        running([site], {}, Path(folder), listen(0), time_limit=lambda _: 3.0) as service,
    ):
        with connect(service.url, site.id) as link:
            for _ in run_against_service(works, link, 300, PLAYED_S, speed=1e6):
                pass
        photograph(service.url, Path(__file__).with_name("console.png"))


if __name__ == "__main__":
    main()
