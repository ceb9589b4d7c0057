"""spark-submit jobs/generate.py [options of 'switchingflow generate']"""

import sys

from switchingflow.cli import main

if __name__ == "__main__":
    sys.exit(main(["generate", *sys.argv[1:]]))
