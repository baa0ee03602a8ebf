"""Run the `jaxgmm` command as `python -m jaxgmm`."""

import sys

from jaxgmm.cli import main

sys.exit(main())
