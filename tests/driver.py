"""`lss-dask`, which waits for a line of input after a chosen pass, so that no fault comes late.

python -m tests.driver PASS BLOCK_BYTES COMMAND ...   (0 leaves either as it is)
"""

import signal
import sys

from lss_dask import block
from lss_dask.cli import console
from lss_dask.cli.main import main


def launch(hold, block_bytes, *words):
    say = console.say

    def say_and_hold(*arguments, **facts):
        say(*arguments, **facts)
        if facts.get("pass") == int(hold):
            sys.stdin.readline()

    console.say = say_and_hold
    block.BLOCK_BYTES = int(block_bytes) or block.BLOCK_BYTES
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts deaf to it
    sys.argv[1:] = words
    return main()


if __name__ == "__main__":
    sys.exit(launch(*sys.argv[1:]))
