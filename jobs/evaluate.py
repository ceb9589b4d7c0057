"""spark-submit jobs/evaluate.py [options of 'switchingflow evaluate']"""

import sys

from switchingflow.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
