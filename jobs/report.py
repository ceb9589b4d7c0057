"""spark-submit jobs/report.py [options of 'switchingflow report']"""

import sys

from switchingflow.cli import main

if __name__ == "__main__":
    sys.exit(main(["report", *sys.argv[1:]]))
