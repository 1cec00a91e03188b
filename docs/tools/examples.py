"""Runs a page's examples in order, in the working folder.

A `python` block is run, and a `text` block right after it is what it prints. If its first line is a
comment such as `# mine.py`, it is saved under that name instead. A `console` block holds one
command after `$`, and then what that prints. `sh` blocks are not run.

As a script, it renews the outputs and pictures of the pages that it is given.
"""

import io
import os
import re
import shlex
import shutil
import sys
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

from hubsec.cli import app

PICTURES = Path(__file__).parents[1] / "pictures"
EXAMPLE = re.compile(
    r"```python\n(?P<code>(?:(?!```).)*)```(?P<shown>\n\n```text\n(?:(?!```).)*```)?"
    r"|```console\n\$ (?P<command>[^\n]*)\n(?:(?!```).)*```",
    re.DOTALL,
)


def _printed(example: re.Match[str], names: dict[str, Any]) -> str:
    with redirect_stdout(io.StringIO()) as out, mock.patch.dict(os.environ, COLUMNS="100"):
        if example["command"]:
            app(shlex.split(example["command"])[1:], prog_name="hubsec", standalone_mode=False)
        elif file := re.match(r"# (\S+\.py)\n", example["code"]):
            Path(file[1]).write_text(example["code"], encoding="utf-8")
        else:
            exec(example["code"], names)
    return "".join(f"{line.rstrip()}\n" for line in out.getvalue().strip("\n").splitlines())


def renewed(text: str) -> str:
    """The page, with what its examples print today."""
    names: dict[str, Any] = {"__name__": "example"}

    def run(example: re.Match[str]) -> str:
        printed = _printed(example, names)
        if example["command"]:
            return f"```console\n$ {example['command']}\n{printed}```"
        code = f"```python\n{example['code']}```"
        return f"{code}\n\n```text\n{printed}```" if example["shown"] else code

    return EXAMPLE.sub(run, text)


if __name__ == "__main__":
    for page in (Path(name).resolve() for name in sys.argv[1:]):
        with TemporaryDirectory() as folder, chdir(folder):
            page.write_text(renewed(page.read_text(encoding="utf-8")), encoding="utf-8")
            for picture in Path().glob("*.png"):
                shutil.copy(picture, PICTURES)
