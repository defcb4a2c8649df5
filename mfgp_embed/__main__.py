"""`python -m mfgp_embed` is the `mfgp-embed` command."""

import sys

from mfgp_embed.cli import main

if __name__ == "__main__":
    sys.exit(main())
