"""A child process must not outlive its parent, even one that ends by `kill -9`."""

import ctypes
import os
import signal
import sys

_PR_SET_PDEATHSIG = 1


def die_with_parent(parent_pid: int) -> None:
    """Call it first in the child. The kernel then kills it, even inside native code.

    Linux only, where it follows the thread that started the child.
    """
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL), 0, 0, 0)
    if os.getppid() != parent_pid:  # It died while the child was starting.
        os._exit(1)
