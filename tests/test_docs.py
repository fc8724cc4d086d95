"""Every Python block of the README and the docs runs, and shown output is real."""

import re
from pathlib import Path

import pytest
from helpers import fresh_process

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
# A warning that a page does not mention would surprise its reader.
STRICT = (
    "import warnings, matplotlib, mnarstats\n"
    "matplotlib.use('Agg')\n"
    "warnings.simplefilter('error', mnarstats.errors.MNARWarning)\n"
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


PAGES = [page for page in sorted(DOCS.glob("*.md")) if blocks(page, "python")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs(page, tmp_path):
    fresh_process(STRICT + "\n".join(blocks(page, "python")), tmp_path)


def test_the_readme_shows_its_real_output(tmp_path):
    readme = ROOT / "README.md"
    printed = fresh_process(STRICT + "\n".join(blocks(readme, "python")), tmp_path)
    assert printed.split() == blocks(readme, "text")[0].split()


def test_ci_runs_every_shell_block():
    ci = "".join(script.read_text() for script in (ROOT / ".ci").iterdir())
    pages = [ROOT / "README.md", *DOCS.glob("*.md")]
    lines = [line for page in pages for block in blocks(page, "sh") for line in block.splitlines()]
    assert lines and all(line.split("#")[0].strip() in ci for line in lines)


@pytest.mark.parametrize("name", ["klips", "trust", "weights"])
def test_an_example_prints_what_the_docs_show(name, tmp_path):
    printed = fresh_process(STRICT + (DOCS / "examples" / f"{name}.py").read_text(), tmp_path)
    assert printed.split() == (DOCS / "measured" / f"{name}.txt").read_text().split()
    assert list(tmp_path.glob("*.png"))
