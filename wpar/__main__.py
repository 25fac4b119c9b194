"""`python -m wpar` is the `wpar` command."""

import sys

from wpar.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
