"""Runs the manual's code. As a script, it rewrites the outputs and pictures that the pages show.

A Python block is followed by a text block that holds what it prints. A comment before the code may
say "sampled", if the output has Monte Carlo error, or "slow", if only this script should run it.

Usage: python -m tests.manual [PAGE ...]
"""

import io
import re
import shutil
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

from tests.helpers import ROOT, noted

PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if "```python" in page.read_text("utf-8")
]
BLOCK = re.compile(
    r"(?:<!-- (?P<tag>\w+) -->\n)?```python\n(?P<code>.*?)```(?:\n\n```text\n(?P<shown>.*?)```)?",
    re.DOTALL,
)
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e-?\d+)?(?<!,)")


def printed(code, names):
    with redirect_stdout(io.StringIO()) as out, noted():
        exec(code, names)
    return "".join(f"{line.rstrip()}\n" for line in out.getvalue().splitlines())


def drift(shown, got, is_sampled):
    """The words must be the same, and each number within its last digit or Monte Carlo error."""
    if re.sub(r"[\s-]", "", NUMBER.sub("#", shown)) != re.sub(r"[\s-]", "", NUMBER.sub("#", got)):
        return ["the words"]
    moved = []
    for old, new in zip(NUMBER.findall(shown), NUMBER.findall(got), strict=True):
        first, second = (float(text.replace(",", "")) for text in (old, new))
        digit = 10.0 ** -len(old.partition(".")[2]) * ("." in old or is_sampled)
        if abs(first - second) > 1.01 * digit + is_sampled * 0.2 * abs(first):
            moved.append(f"{old} is now {new}")
    return moved


def refresh(page):
    names = {}

    def rewritten(block):
        output, code = (
            printed(block["code"], names),
            block.string[block.start() : block.end("code") + 3],
        )
        return f"{code}\n\n```text\n{output}```" if output else code

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        text = BLOCK.sub(rewritten, page.read_text("utf-8"))
        for picture in Path(folder).glob("*.png"):
            if f"pictures/{picture.name}" in text:
                shutil.copy(picture, ROOT / "docs" / "pictures")
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for each in PAGES:
        if each.stem in (sys.argv[1:] or [each.stem]):
            refresh(each)
