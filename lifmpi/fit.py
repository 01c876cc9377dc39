"""`python -m lifmpi.fit`, the same as `lifmpi fit`."""

import sys

from lifmpi.cli import main as _main

if __name__ == "__main__":
    sys.exit(_main.main(["fit", *sys.argv[1:]]))
