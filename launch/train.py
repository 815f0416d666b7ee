"""Runs a study: python launch/train.py --config=configs/db2_top5.py. See --help."""

import sys

from capsjax.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
