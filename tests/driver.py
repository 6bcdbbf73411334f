"""`lss-dask`, which waits for a line of input after a chosen step, so that no fault comes late.

python -m tests.driver STEP BLOCK_BYTES COMMAND ...   (0 leaves either as it is)

A step is what a checkpoint holds in one file: a wave, or a pass without waves.
"""

import itertools
import signal
import sys

from lss_dask import block
from lss_dask.cli import console
from lss_dask.cli.main import main
from lss_dask.engine.checkpoint import Checkpoint


def launch(hold, block_bytes, *words):
    take_step, numbers = Checkpoint.__call__, itertools.count(1)

    def step_and_hold(*arguments):
        summary, number = take_step(*arguments), next(numbers)
        console.say(f"step {number} is done", "step", step=number)
        if number == int(hold):
            sys.stdin.readline()
        return summary

    Checkpoint.__call__ = step_and_hold
    block.BLOCK_BYTES = int(block_bytes) or block.BLOCK_BYTES
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts deaf to it
    sys.argv[1:] = words
    return main()


if __name__ == "__main__":
    sys.exit(launch(*sys.argv[1:]))
