"""spark-submit jobs/run.py [options of 'switchingflow run']"""

import sys

from switchingflow.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
