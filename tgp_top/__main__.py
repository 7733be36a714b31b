"""`python -m tgp_top` is `tgp-top`."""

import sys

from tgp_top.cli import main

if __name__ == "__main__":
    sys.exit(main())
