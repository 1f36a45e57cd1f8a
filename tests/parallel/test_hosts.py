"""Two processes on the loopback interface share a batch and a `ParallelPPM` solve."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "hosts.py"


def test_two_hosts_each_solve_their_share():
    # Gloo listens on the address of the host's name, and JAX has no setting for it.
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("this host's name does not resolve to the loopback interface")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, EXAMPLE, address, "2"]
    hosts = [
        subprocess.Popen([*command, i], env=environment, stdout=subprocess.PIPE, text=True)
        for i in "01"
    ]
    try:
        outputs = [host.communicate(timeout=300)[0] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    for output in outputs:
        assert "holds 32 of 64" in output
        assert "SOLVED" in output
        errors = [float(error) for error in re.findall(r"error (\S+)", output)]
        assert len(errors) == 2
        assert max(errors) < 1e-7
