"""A real Slurm of one node, private to the tests: its own key, ports and folder, on loopback."""

import getpass
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

_SEARCHED = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
_PROGRAMS = {
    name: shutil.which(name, path=_SEARCHED)
    for name in ("munged", "mungekey", "slurmctld", "slurmd", "sbatch")
}
INSTALLED = all(_PROGRAMS.values())


def wait_for(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.2)


def ask(*command):
    assert "irsfd-slurm-" in os.environ["SLURM_CONF"], "never another cluster"
    return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout.split()


def queued(states="PENDING,RUNNING"):
    return ask("squeue", "--noheader", "--array", "--format=%i", f"--states={states}")


def _free_ports():
    with socket.socket() as first, socket.socket() as second:
        for each in (first, second):
            each.bind(("127.0.0.1", 0))
        return first.getsockname()[1], second.getsockname()[1]


def _configuration(folder):
    controller_port, node_port = _free_ports()
    settings = {
        "ClusterName": "irsfd",
        "SlurmctldHost": f"{socket.gethostname().partition('.')[0]}(127.0.0.1)",
        "CommunicationParameters": "NoInAddrAny,NoCtldInAddrAny",
        "SlurmctldPort": controller_port,
        "SlurmdPort": node_port,
        "SlurmUser": getpass.getuser(),
        "SlurmdUser": getpass.getuser(),
        # A job that is queued again waits for its credential to expire.
        "AuthInfo": f"socket={folder}/munge,cred_expire=10",
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder,
        "SlurmctldPidFile": folder / "controller.pid",
        "SlurmdPidFile": folder / "node.pid",
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "MpiDefault": "none",
        "MailProg": shutil.which("true"),
        "KillWait": 1,
        "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
        "SelectType": "select/cons_tres",
        "SlurmdParameters": "config_overrides",
        "NodeName": "localhost NodeAddr=127.0.0.1 CPUs=8 RealMemory=100000",
        "PartitionName": "tests Nodes=localhost Default=YES",
    }
    return "".join(f"{key}={value}\n" for key, value in settings.items())


@contextmanager
def _daemon(folder, name, *arguments):
    with open(folder / f"{name}.log", "w") as log:
        process = subprocess.Popen([_PROGRAMS[name], *arguments], stdout=log, stderr=log)
    try:
        yield
    finally:
        process.terminate()
        try:
            process.wait(20)
        finally:
            process.kill()


@contextmanager
def running(patch):
    """While it lasts, Slurm's commands reach this cluster alone."""
    with ExitStack() as stack:
        # pytest's own folders have names too long for a socket.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="irsfd-slurm-")))
        folder.chmod(0o755)
        (folder / "slurm.conf").write_text(_configuration(folder))
        for name in [x for x in os.environ if x.startswith(("SLURM_", "SBATCH_"))]:
            patch.delenv(name)
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        subprocess.run([_PROGRAMS["mungekey"], "-c", "-k", folder / "key"], check=True, timeout=60)
        files = [f"--{x}-file={folder}/{x}" for x in ("key", "pid", "seed")]
        stack.enter_context(_daemon(folder, "munged", "-Ff", f"--socket={folder}/munge", *files))
        wait_for((folder / "munge").exists, 30)
        stack.enter_context(_daemon(folder, "slurmctld", "-D"))
        stack.enter_context(_daemon(folder, "slurmd", "-D", "-N", "localhost"))
        wait_for(lambda: ask("sinfo", "--noheader", "--format=%t") == ["idle"], 60)
        yield
