"""The manual's code runs, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# Those with a picture are run by test_gallery.
EXAMPLES = [
    path
    for path in sorted(ROOT.glob("docs/examples/*.py"))
    if not (ROOT / "docs" / "images" / f"{path.stem}.png").exists()
]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def each(name, paths):
    return pytest.mark.parametrize(name, paths, ids=[path.name for path in paths])


def blocks(page):
    """Each ```python block, padded so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    found = [match for match in FENCE.finditer(text) if match[1] == "python"]
    return ["\n" * text.count("\n", 0, match.start(2)) + match[2] for match in found]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def links(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page)))
    return [target for target in targets if not re.match(r"[a-z]+:", target)]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@each("example", EXAMPLES)
def test_an_example_runs(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(example), run_name="__main__")
    assert "RMSE" in capsys.readouterr().out


@each("page", [page for page in PAGES if blocks(page)])
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        if "from filterpy" in block:
            pytest.importorskip("filterpy", minversion="2", reason="needs FilterPy 2")
        exec(compile(block, str(page), "exec"), namespace)


@each("page", PAGES)
def test_links_and_images_resolve(page):
    def resolves(link):
        name, _, fragment = link.partition("#")
        target = page.parent / name if name else page
        return target.exists() and (not fragment or fragment in anchors(target))

    assert [link for link in links(page) if not resolves(link)] == []
