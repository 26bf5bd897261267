"""Remake console.png, on a generated sky, with made-up queries: `python -m docs.images.console`."""

import io
import random
import tempfile
from pathlib import Path

from PIL import Image

from federation.settings_file import load_settings
from mediator.core import Mediator
from tests.browser import chromium
from tests.service import service
from traces.sky import generate_sky

ROWS, QUERIES, FIELDS = 100_000, 400, 10
STATEMENT = """SELECT p.objID, p.ra, p.dec, p.r, t.j, t.k, t.phQual
FROM sdss.PhotoObjAll AS p
JOIN twomass.PointSource AS t ON t.objID = p.objID
WHERE p.ra BETWEEN {:.0f} AND {:.0f} AND p.dec BETWEEN {:.0f} AND {:.0f}
ORDER BY p.r"""


def browse(mediator):
    """Look at boxes scattered about a few fields. Returns the first field."""
    draw = random.Random(0)
    sky = mediator.query("SELECT TOP 400 ra, dec FROM RadioSource WHERE ra BETWEEN 120 AND 250")
    fields = draw.sample([(row["ra"], row["dec"]) for row in sky.read_all().to_pylist()], FIELDS)
    for _ in range(QUERIES):
        field = draw.randrange(FIELDS)
        ra, dec = (draw.gauss(centre, 1.5) for centre in fields[field])
        bands = ", ".join("rgiuz"[: 1 + field % 5])
        box = f"ra BETWEEN {ra - 3} AND {ra + 3} AND dec BETWEEN {dec - 3} AND {dec + 3}"
        mediator.query(f"SELECT objID, ra, dec, {bands} FROM PhotoObjAll WHERE {box}").read_all()
    return fields[0]


def photograph(url, statement, path):
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 1440, "height": 1060})
        page.goto(url)
        page.get_by_title("first.RadioSource").click()
        page.fill("#sql", statement)
        page.keyboard.press("Control+Enter")
        page.wait_for_selector("#rows td")
        page.locator("#sql").blur()
        page.wait_for_timeout(1500)
        picture = Image.open(io.BytesIO(page.screenshot())).convert("RGB")
    picture.quantize(256, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def main():
    with tempfile.TemporaryDirectory() as folder:
        settings_file = generate_sky(Path(folder) / "sky", ROWS, 0, {})
        with Mediator(load_settings(settings_file), sequential=True) as mediator:
            ra, dec = browse(mediator)
            statement = STATEMENT.format(ra - 2, ra + 2, dec - 2, dec + 2)
            with service(mediator) as running:
                photograph(running.url, statement, Path(__file__).with_suffix(".png"))


if __name__ == "__main__":
    main()
