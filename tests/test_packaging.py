"""An installation must hold every folder of the package."""

import configparser
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_every_folder_is_listed_as_a_package():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg", encoding="utf-8")
    folders = (path.parent.relative_to(ROOT) for path in ROOT.glob("robustsparse/**/__init__.py"))
    assert {".".join(path.parts) for path in folders} <= set(config["options"]["packages"].split())
