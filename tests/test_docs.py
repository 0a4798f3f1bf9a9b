"""The examples in the README, the manual and the docstrings run, and print what they show.

A page's `python` blocks run in order, in one namespace. A `text` block straight after one is its
output. Code that cannot run here is fenced as `py`. To rewrite the outputs of some pages:

    python tests/test_docs.py docs/data.md README.md
"""

import contextlib
import doctest
import importlib
import io
import pkgutil
import re
import sys
import tempfile
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import wfjax as wf

ROOT = Path(__file__).resolve().parent.parent
PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in (ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?", re.M | re.S
)
NUMBER = re.compile(r"(-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)")
STEPS = re.compile(r"^Steps: .*$", re.M)  # The count may differ from one machine to another.
DOCTESTS = [
    test
    for module in pkgutil.walk_packages(wf.__path__, "wfjax.")
    for test in doctest.DocTestFinder().find(importlib.import_module(module.name))
    if test.examples
]


def run_blocks(path):
    """Each block of a page, with what it prints."""
    text, namespace, results = path.read_text(encoding="utf-8"), {"__name__": "example"}, []
    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in BLOCK.finditer(text):
            # Blank lines in front, so that a traceback gives the line of the page.
            code = "\n" * text.count("\n", 0, block.start("code")) + block["code"]
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(code, str(path), "exec"), namespace)
            results.append((block, printed.getvalue()))
    plt.close("all")
    return results


def agrees(printed, shown):
    """Whether the words are the same, and each number to a unit in the last decimal shown."""
    ours, theirs = (NUMBER.split(STEPS.sub("", text)) for text in (printed, shown))
    if [part.split() for part in ours[::2]] != [part.split() for part in theirs[::2]]:
        return False
    pairs = zip(map(Decimal, ours[1::2]), map(Decimal, theirs[1::2]), strict=True)
    return all(
        a == b or (b.as_tuple().exponent < 0 and abs(a - b) <= Decimal(10) ** b.as_tuple().exponent)
        for a, b in pairs
    )


@pytest.mark.parametrize("page", PAGES)
def test_a_page_runs_and_prints_what_it_shows(page):
    for block, printed in run_blocks(ROOT / page):
        if block["output"] is not None:
            assert agrees(printed, block["output"]), f"{block[0]}\nnow prints\n\n{printed}"


@pytest.mark.parametrize("example", DOCTESTS, ids=lambda example: example.name)
def test_a_docstring_example(example):
    report = io.StringIO()
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(example, out=report.write).failed, report.getvalue()


def test_the_reference_has_every_public_name():
    api, families = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "families.md")
    )
    names = {*wf.__all__, *(f"smml.{name}" for name in wf.smml.__all__)} - {"smml", "families"}
    assert names <= set(re.findall(r"^::: wfjax\.(\S+)$", api, re.M))
    assert set(wf.families.__all__) == set(re.findall(r"^\| `(\w+)` \|", families, re.M))


def test_every_status_is_explained():
    page = (ROOT / "docs" / "errors.md").read_text("utf-8")
    assert [status.name for status in wf.Status] == re.findall(r"^\| `([A-Z_]+)` \|", page, re.M)


def rewrite_outputs(path):
    text = path.read_text(encoding="utf-8")
    for block, printed in reversed(run_blocks(path)):
        if block["output"] is not None:
            text = text[: block.start("output")] + printed + text[block.end("output") :]
    path.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        rewrite_outputs(Path(name).resolve())
