"""Build the site afresh in build/site. Any warning, such as a broken link or anchor, makes it fail."""

import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from sphinx.cmd.build import build_main

ROOT = Path(__file__).resolve().parents[1]
SITE = ROOT / "build" / "site"


def main() -> int:
    shutil.rmtree(SITE, ignore_errors=True)
    with TemporaryDirectory() as cache:
        options = ["--quiet", "--nitpicky", "--fail-on-warning", "--doctree-dir", cache]
        if status := build_main([*options, "--conf-dir", str(ROOT / "docs"), str(ROOT), str(SITE)]):
            return status
    shutil.copy(SITE / "README.html", SITE / "index.html")
    print(f"Built {SITE / 'index.html'}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
