import signal
import subprocess
import sys

import pytest

from pujax.storage import atomic

# The module is run from its file, which spares each process the import of JAX.
WRITER = """
import runpy, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, getattr(signal, sys.argv[3]))
with runpy.run_path(sys.argv[1])["replacing"](sys.argv[2]) as file:
    file.write(b"new")
    print(flush=True)
    sys.stdin.read()
"""


def interrupt(path, name, hangup="SIG_DFL"):
    path.write_text("old")
    command = [sys.executable, "-c", WRITER, atomic.__file__, str(path), hangup]
    with subprocess.Popen(
        command, **dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    ) as process:
        process.stdout.readline()
        assert len(list(path.parent.iterdir())) == 2
        process.send_signal(getattr(signal, name))
        process.communicate()
    assert list(path.parent.iterdir()) == [path]
    return process.returncode, path.read_text()


pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGINT"])
def test_a_terminated_writer_leaves_the_old_file_and_nothing_else(tmp_path, name):
    assert interrupt(tmp_path / "out", name) == (-getattr(signal, name), "old")


def test_an_ignored_signal_stays_ignored(tmp_path):
    assert interrupt(tmp_path / "out", "SIGHUP", "SIG_IGN") == (0, "new")
