"""A private one-node Slurm on loopback, from Debian's slurm-wlm and munge. It touches no system configuration.

As a script it runs one command against the cluster: python tests/one_node_slurm.py bash
"""

import getpass
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])

# The node claims more than it has, so that job scripts written for real nodes are accepted.
CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=5
NodeName=node NodeHostname={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=all Nodes=node Default=YES MaxTime=INFINITE State=UP
"""


def obstacle():
    """Why it cannot start here, if so."""
    if missing := [name for name in ("munged", "slurmctld", "slurmd", "sbatch") if not shutil.which(name, path=PATH)]:
        return f"not installed: {', '.join(missing)}"
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        return "Slurm would listen on the address of this machine's name, which is not loopback"
    return None


@contextmanager
def cluster():
    """Gives the environment in which Slurm's commands reach it."""
    host = socket.gethostname().split(".")[0]
    if reason := obstacle():
        raise OSError(reason)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)  # munged wants everyone to reach its socket
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "spool").mkdir()
        settings = CONFIGURATION.format(host=host, ports=_free_ports(), user=getpass.getuser(), folder=folder)
        (folder / "slurm.conf").write_text(settings)
        environment = {**os.environ, "SLURM_CONF": str(folder / "slurm.conf")}
        log = stack.enter_context((folder / "log").open("w"))

        def start(name, *arguments):
            command = [shutil.which(name, path=PATH), *arguments]
            stack.callback(_stop, subprocess.Popen(command, env=environment, cwd=folder, stdout=log, stderr=log))

        def says(*command):
            return subprocess.run(command, env=environment, capture_output=True, text=True).stdout.strip()

        def wait_until(condition):
            deadline = time.monotonic() + 60
            while not condition():
                if time.monotonic() > deadline:
                    raise TimeoutError(f"Slurm does not answer as it should:\n{(folder / 'log').read_text()}")
                time.sleep(0.2)

        files = (f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed"))
        start("munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        wait_until((folder / "munge.socket").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "node")
        wait_until(lambda: says("sinfo", "--noheader", "--format=%T") == "idle")
        try:
            yield environment
        finally:
            says("scancel", "--partition=all")
            wait_until(lambda: not says("squeue", "--noheader"))


def _free_ports():
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        return one.getsockname()[1], other.getsockname()[1]


def _stop(daemon):
    daemon.terminate()
    try:
        daemon.wait(20)
    except subprocess.TimeoutExpired:
        daemon.kill()
        daemon.wait()


if __name__ == "__main__":
    with cluster() as environment:
        sys.exit(subprocess.run(sys.argv[1:] or ["sinfo"], env=environment).returncode)
