import sys

from switchingflow.cli import main

sys.exit(main())
