"""`python -m lifmpi COMMAND`"""

import sys

from lifmpi.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
