"""Run test code in a process that has loaded no kernel and compiled nothing."""

import os
import signal
import subprocess
import sys

import torch
from clouds import ROOT


def run_script(code, cwd=None, **variables):
    """Run Python with the tests' helpers on its path. It has to end well; return its output."""
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    environment = {**os.environ, "PYTHONPATH": path, **variables}
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=environment, cwd=cwd
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr[-3000:]
    return done.stdout


def run_forked(function, seconds=120):
    """Return the exit code of a child: 0, 1 after an exception, or minus the fatal signal."""
    pid = os.fork()
    if pid == 0:
        code = 1
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(seconds)
            torch.set_num_threads(1)  # As a loader's worker does.
            function()
            code = 0
        finally:
            os._exit(code)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
