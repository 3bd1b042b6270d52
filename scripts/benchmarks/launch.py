"""Run the command in the arguments, and then print its seconds and its peak memory in MB."""

import os
import sys
import time

started = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print(f"\n{time.perf_counter() - started} {usage.ru_maxrss / 1000}", end="")
sys.exit(os.waitstatus_to_exitcode(status))
