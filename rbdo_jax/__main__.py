"""``python -m rbdo_jax``, the same as ``rbdo-jax``."""

import sys

from rbdo_cli.main import main

if __name__ == "__main__":
    sys.exit(main())
