"""Run a page's examples. As a script, redraw the manual's pictures."""

import re
import shutil
from contextlib import chdir
from pathlib import Path
from runpy import run_path
from tempfile import TemporaryDirectory

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]


def blocks(page: Path, language: str) -> list[str]:
    """Return the page's fenced blocks in one language."""
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def pictures(page: Path) -> set[str]:
    """Return the names of the pictures that the page shows."""
    return set(re.findall(r"images/(.*?)\)", page.read_text(encoding="utf-8")))


def run(page: Path, folder: Path) -> None:
    """Run the page's Python blocks as one script, in a folder for the files that it writes."""
    with chdir(folder):
        if "practice.py" in page.read_text(encoding="utf-8"):
            run_path(str(DOCS / "practice.py"), run_name="__main__")
        exec("\n".join(blocks(page, "python")), {})


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        for page in PAGES:
            if pictures(page):
                run(page, Path(folder))
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, DOCS / "images")
