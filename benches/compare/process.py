"""Runs programs, and measures their time and peak memory."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass

# Nothing in the caller's environment may point a tool at another database.
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("PG", "DATABASE_", "DUNLIN_", "DBMATE_", "SQLX_", "DIESEL_", "REDIS"))
}

# Linux counts a parent's memory in its child's peak. So each program is the child of a small shell
# that leaves it to this process, and it starts when it reads a line.
LAUNCHER = 'exec 3<&0; (read -r _ <&3; exec "$@" 3<&- >&2) & echo $!'
PR_SET_CHILD_SUBREAPER = 36


class Failure(Exception):
    """Something went wrong, and no figure can be trusted."""


@dataclass
class Sample:
    seconds: float
    megabytes: float


def output(command, **options):
    """What a program that must succeed prints."""
    options.setdefault("env", ENVIRONMENT)
    try:
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    except OSError as error:
        raise Failure(f"cannot run {command[0]}: {error}") from error
    if done.returncode != 0:
        raise Failure(f"{command[0]} exited {done.returncode}\n{done.stderr[-2000:]}")
    return done.stdout.strip()


def measure(command, folder, variables, copies):
    """Starts `copies` together. Returns the time until the last ends, and the largest peak."""
    if sys.platform != "linux" or ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0):
        raise Failure("measuring needs Linux")
    gate, opener = os.pipe()
    running, peak, codes = {}, 0, []
    with tempfile.TemporaryFile() as log:
        try:
            for _ in range(copies):
                with subprocess.Popen(
                    ["sh", "-c", LAUNCHER, "sh", *map(str, command)],
                    cwd=folder,
                    env=ENVIRONMENT | variables,
                    stdin=gate,
                    stdout=subprocess.PIPE,
                    stderr=log,
                    start_new_session=True,
                ) as shell:
                    running[int(shell.stdout.readline())] = shell.pid
            began = time.perf_counter()
            os.write(opener, b"\n" * copies)
            for pid in list(running):
                _, status, usage = os.wait4(pid, 0)
                del running[pid]
                peak = max(peak, usage.ru_maxrss)
                codes.append(os.waitstatus_to_exitcode(status))
            seconds = time.perf_counter() - began
        finally:
            for group in running.values():
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(group, signal.SIGKILL)
            os.close(gate)
            os.close(opener)
        if any(codes):
            log.seek(max(0, log.seek(0, os.SEEK_END) - 2000))
            said = log.read().decode(errors="replace")
            raise Failure(f"{command[0]} exited {next(filter(None, codes))}\n{said}")
    return Sample(seconds, peak * 1024 / 1e6)
