"""spark-submit jobs/explain.py [options of 'switchingflow explain']"""

import sys

from switchingflow.cli import main

if __name__ == "__main__":
    sys.exit(main(["explain", *sys.argv[1:]]))
