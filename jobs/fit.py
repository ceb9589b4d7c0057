"""spark-submit jobs/fit.py [options of 'switchingflow fit']"""

import sys

from switchingflow.cli import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
