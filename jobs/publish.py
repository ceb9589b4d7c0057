"""spark-submit jobs/publish.py [options of 'switchingflow publish']"""

import sys

from switchingflow.cli import main

if __name__ == "__main__":
    sys.exit(main(["publish", *sys.argv[1:]]))
