"""What tests of other devices and of several hosts share."""

import os
import re
import socket
import subprocess
import sys


def host_calls(lowered):
    """Calls in a lowered program that only a CPU can run."""
    calls = set(re.findall(r"custom_call @(\w+)", lowered.as_text()))
    return {
        call for call in calls if re.search("lapack|blas_|callback|cpu", call) and call[:2] != "cu"
    }


def run_two_hosts(script, folder):
    """Run a script in two processes that meet on a free port of this machine."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy would take the connection off this machine.
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = [sys.executable, script.__file__, folder, address]
    hosts = [subprocess.Popen([*command, str(host)], env=direct) for host in range(2)]
    try:
        assert [host.wait(timeout=400) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
