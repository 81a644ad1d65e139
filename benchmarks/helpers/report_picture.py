"""Draw docs/figures/report.png: the top of the page of the NHEFS study, as Chromium shows it.

Usage: python -m benchmarks.helpers.report_picture
"""

import io
import shutil
from pathlib import Path

from causaldata import nhefs_complete
from PIL import Image
from playwright.sync_api import sync_playwright

import gbm_tailored as gt

PICTURE = Path(__file__).parents[2] / "docs" / "figures" / "report.png"
WIDTH = 900
COVARIATES = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]
LABELS = {
    "qsmk": ("quitting smoking", {0: "Kept smoking", 1: "Quit"}),
    "wt82_71": "weight gain",
    "sex": ("Sex", {0: "Men", 1: "Women"}),
}


def nhefs_page() -> str:
    """Return the page of the effect of quitting smoking on weight, by sex."""
    frame = nhefs_complete.load_pandas().data
    result = gt.estimate_effect(frame, "qsmk", "wt82_71", covariates=COVARIATES, repeats=3)
    return result.to_html(labels=LABELS, unit="kg", subgroups="sex")


def screenshot(html: str) -> bytes:
    """Return a PNG of the page, down to the end of its subgroups."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": WIDTH, "height": 800})
        page.set_content(html)
        height = page.evaluate("document.querySelector('#subgroups').getBoundingClientRect().bottom") + 16
        return page.screenshot(full_page=True, clip={"x": 0, "y": 0, "width": WIDTH, "height": height})


def main() -> None:
    picture = Image.open(io.BytesIO(screenshot(nhefs_page())))
    picture.convert("RGB").quantize(256).save(PICTURE, optimize=True)
    print(f"Wrote {PICTURE.name}: {picture.width} by {picture.height} pixels, {PICTURE.stat().st_size:,} bytes.")


if __name__ == "__main__":
    main()
