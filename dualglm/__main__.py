"""`python -m dualglm`."""

import sys

from dualglm.cli import main

sys.exit(main())
