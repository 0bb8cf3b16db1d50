"""python -m spdempi"""

import sys

from spdempi.cli.main import program

sys.exit(program())
