"""spark-submit jobs/calibrate.py [options of 'switchingflow calibrate']"""

import sys

from switchingflow.cli import main

if __name__ == "__main__":
    sys.exit(main(["calibrate", *sys.argv[1:]]))
