"""Read a page as its reader would: its text, its tables and its axes."""

import re
import shutil
from contextlib import contextmanager
from html.parser import HTMLParser

import pytest

MARKUP = "<img src=x onerror=\"document.title='run'\"></svg></title> & {{ 7 * 7 }}"


def _plain(text):
    return " ".join(text.split())


class Page(HTMLParser):
    """A page's `text`, its `sections` in order, its `tags`, and in `rows` each section's rows of cells."""

    def __init__(self, html):
        super().__init__()
        self.sections = []
        self.tags = set()
        self.rows = {}
        self._pieces = []
        self._cell = None
        self._row = []
        self.feed(re.sub(r"<style>.*?</style>", "", html, flags=re.S))
        self.text = _plain("".join(self._pieces))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        attributes = dict(attributes)
        if tag == "section":
            self.sections.append(attributes["id"])
            self.rows[attributes["id"]] = []
        elif tag == "tr":
            self._row = []
            self.rows[self.sections[-1]].append(self._row)
        elif tag in ("td", "th") and "chart" not in attributes.get("class", ""):
            self._cell = []

    def handle_endtag(self, tag):
        if tag in ("td", "th") and self._cell is not None:
            self._row.append(_plain("".join(self._cell)))
            self._cell = None
        if tag not in ("strong", "span"):
            self._pieces.append(" ")

    def handle_data(self, data):
        self._pieces.append(data)
        if self._cell is not None:
            self._cell.append(data)

    def row(self, section, name):
        """Return the cells of a section's first row of that name."""
        return next(row[1:] for row in self.rows[section] if row[0] == name)

    def names(self, section):
        return [row[0] for row in self.rows[section]]


def tick_places(html):
    """Return, for each axis on the page, the places of its ticks in percent."""
    axes = []
    for svg in re.findall(r'<svg class="scale".*?</svg>', html, re.S):
        axes.append([float(place) for place in re.findall(r'<text x="([\d.]+)%"', svg)])
    for figure in re.findall(r"<figure>.*?</figure>", html, re.S):
        axes.append([float(place) for place in re.findall(r'<text class="scale" x="-7" y="([\d.]+)%"', figure)])
    return axes


@contextmanager
def browser_tab():
    """Yield a tab of Chromium, or skip the test without it."""
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path).new_page()
