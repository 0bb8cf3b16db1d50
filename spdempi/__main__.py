"""python -m spdempi"""

import sys

from spdempi.cli.main import main

sys.exit(main())
