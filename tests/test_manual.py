"""The manual's snippets run, its links lead somewhere, and it names the whole interface."""

import re
import shutil
import subprocess
import sys

import pytest
from launch import ROOT

import fem_spde as fs

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def anchors(page):
    """The names by which links reach the headings of a page, as GitHub forms them."""
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor, which may be empty, of each link within the project."""
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    return [((page.parent / (file or page.name)).resolve(), anchor) for file, anchor in found]


@pytest.mark.parametrize("page", [p for p in PAGES if snippets(p)], ids=lambda p: p.name)
def test_the_snippets_of_a_page_run_in_order(page, tmp_path, monkeypatch, limits):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    names = {}
    for script in re.findall(r"```c\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        (tmp_path / "bar.geo").write_text(script)
    for snippet in snippets(page):
        exec(snippet, names)
    assert names["fs"] is fs


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    assert [file for file, _ in links(page) if not file.exists()] == []
    assert [anchor for file, anchor in links(page) if anchor and anchor not in anchors(file)] == []


def test_the_readme_lists_every_page():
    readme, *others = PAGES
    listed = {file for file, _ in links(readme)}
    assert [page.name for page in others if page.resolve() not in listed] == []


def test_the_api_page_names_all_that_is_exported():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in fs.__all__ if not re.search(rf"`{name}\b", text)] == []


def test_without_dolfinx_the_import_error_says_how_to_get_it():
    code = "import sys; sys.modules['dolfinx'] = None; import fem_spde"
    job = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert re.search(
        "ImportError: fem_spde needs dolfinx.*conda install.*apt-get", job.stderr, re.DOTALL
    )
