"""Runs a command, and writes its wall time and its largest process's peak memory to a file.

A child's peak starts at its parent's size, so the parent has to be as small as this one.
"""

import os
import sys
import time

if __name__ == "__main__":
    report, *command = sys.argv[1:]
    began = time.perf_counter()
    _, status, usage = os.wait4(os.posix_spawn(command[0], command, os.environ), 0)
    peak_mib = usage.ru_maxrss / (1 << 20 if sys.platform == "darwin" else 1 << 10)
    with open(report, "w") as file:  # noqa: PTH123 (pathlib would add to its size)
        print(time.perf_counter() - began, peak_mib, file=file)
    sys.exit(os.waitstatus_to_exitcode(status))
