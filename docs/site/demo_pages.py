"""A page for each demo: its docstring, its code, and what a small run draws and prints.

A demo's docstring is Markdown. Its first line is the title. It ends with the line "Pictures:" and
an item "- `name.png`: caption" for each picture.
"""

import ast
import re
import shutil
from pathlib import Path
from typing import NamedTuple

from demo_runs import missing_package, options

STAND_IN = "SPE10's data is not part of this project, so this run reads a generated field."


class Demo(NamedTuple):
    """The parts of a demo's script. ``captions`` maps the name of a picture to its caption."""

    title: str
    text: str
    captions: dict[str, str]
    code: str


def parse(script: Path) -> Demo:
    """Split a demo's script into its title, description, captions and code."""
    source = script.read_text()
    tree = ast.parse(source)
    title, _, rest = ast.get_docstring(tree).partition("\n")
    text, _, pictures = rest.partition("\nPictures:\n")
    items = re.findall(r"^- `(\S+)`: (.*(?:\n  .*)*)", pictures, re.M)
    captions = {name: " ".join(caption.split()) for name, caption in items}
    code = "\n".join(source.splitlines()[tree.body[0].end_lineno :])
    return Demo(title.rstrip("."), text.strip(), captions, code.strip())


def results(script: Path, captions: dict[str, str], run: Path) -> list[str]:
    """The paragraphs of Markdown on a run: its command, its captioned pictures and its output."""
    command = f"python demos/{script.name} {options(script)}".strip()
    parts = ["## A small run", f"```sh\n./run exec {command}\n```"]
    if "lognormal.npy" in command:
        parts.append(STAND_IN)
    if package := missing_package(script):
        parts.append(f"This site was built without `{package}`, which the demo needs.")
    if (run / "printed.txt").exists():
        for name, caption in captions.items():
            if (run / "output" / name).exists():
                parts.append(f"```{{figure}} {script.stem}/{name}\n:alt: {name}\n\n{caption}\n```")
        parts += ["It prints:", f"```text\n{(run / 'printed.txt').read_text().strip()}\n```"]
    return parts


def page(script: Path, run: Path) -> str:
    """The Markdown of a demo's page, given the folder of its run."""
    demo = parse(script)
    parts = [
        f"# {demo.title}",
        demo.text,
        "## The program",
        f"This is `demos/{script.name}`. It takes a few helpers from [common.py](common.py).",
        f"```python\n{demo.code}\n```",
        *results(script, demo.captions, run),
    ]
    return "\n\n".join(parts) + "\n"


def copy_pictures(script: Path, run: Path, folder: Path) -> list[str]:
    """Copy a run's pictures to a folder, and return a line for each one without a caption."""
    folder.mkdir(parents=True)
    pictures = sorted(run.glob("output/*.png"))
    for picture in pictures:
        shutil.copy(picture, folder)
    captions = parse(script).captions
    return [
        f"{script.name} has no caption for {p.name}" for p in pictures if p.name not in captions
    ]
