"""`python -m xqcvx` is the `xqcvx` command."""

import sys

from xqcvx.cli import main

if __name__ == "__main__":
    sys.exit(main())
