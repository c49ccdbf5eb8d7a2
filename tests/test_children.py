import subprocess
import sys

import pytest

PARENT = """
import os, subprocess, sys
subprocess.run([sys.executable, "-c", sys.argv[1], str(os.getpid())])
"""
CHILD = """
import os, sys, time
from bms_service.children import die_with_parent
def say():
    print("running", flush=True)
    time.sleep(0.3)
%s
time.sleep(100)
print("outlived")
"""


@pytest.mark.parametrize(
    "steps",
    ["die_with_parent(int(sys.argv[1])); say()", "say(); die_with_parent(int(sys.argv[1]))"],
)
def test_a_child_ends_with_its_killed_parent(steps):
    command = [sys.executable, "-c", PARENT, CHILD % steps]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline() == b"running\n"
        parent.kill()
        assert parent.stdout.read() == b""
