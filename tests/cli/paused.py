"""python paused.py N MARKER ARGUMENTS: lifmpi, waiting for a signal when its N-th file is written but not in place."""

import itertools
import os
import select
import signal
import sys

from lifmpi.cli.main import main
from lifmpi.workflows import checkpointing

writes, fsync = itertools.count(1), os.fsync


def pausing_fsync(descriptor):
    if next(writes) == int(sys.argv[1]):
        reader, writer = os.pipe()
        os.set_blocking(writer, False)
        signal.set_wakeup_fd(writer)
        os.symlink(str(os.getpid()), sys.argv[2])  # appears with its content in one step
        select.select([reader], [], [], 120)
    fsync(descriptor)


if __name__ == "__main__":
    os.fsync, checkpointing.SAVE_INTERVAL = pausing_fsync, 0
    sys.exit(main(sys.argv[3:]))
