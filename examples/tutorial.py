"""Run the code of docs/tutorial.md, and put what it prints and draws back into the manual."""

import argparse
import contextlib
import io
import os
import re
import warnings
from pathlib import Path

import matplotlib
from matplotlib import pyplot

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"

# A snippet, and the block that shows its output if it has one.
STEP = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)


def with_real_outputs(text: str) -> str:
    """The page with what each snippet prints now. Pictures go to the current directory."""
    matplotlib.use("Agg")
    names = {"__name__": "tutorial"}

    def run(step: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as stream, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*keep their ranges")  # the page explains it
            exec(compile(step[1], str(PAGE), "exec"), names)
        pyplot.close("all")
        printed = stream.getvalue()
        return f"```python\n{step[1]}```\n" + (f"\n```text\n{printed}```\n" if printed else "")

    return STEP.sub(run, text)


def main() -> None:
    argparse.ArgumentParser(prog="python -m examples.tutorial", description=__doc__).parse_args()
    os.chdir(PAGE.parent / "figures")
    PAGE.write_text(with_real_outputs(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
    print(f"updated {PAGE} and its pictures; check that its prose still fits them")


if __name__ == "__main__":
    main()
