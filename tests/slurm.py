"""A real SLURM of one node, with its own key and ports, that listens on loopback only."""

import getpass
import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from running import environment

SEARCH = f"{os.environ.get('PATH', '')}:/usr/sbin"
MISSING = [
    name for name in ("munged", "slurmctld", "slurmd", "sbatch") if not shutil.which(name, path=SEARCH)
]

CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.sock
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=2
MinJobAge=3600
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=4000
PartitionName=debug Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""
ENDED = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL"}


def wait_until(condition, what, timeout=240):
    end = time.monotonic() + timeout
    while not (found := condition()):
        assert time.monotonic() < end, f"timed out waiting for {what}"
        time.sleep(0.2)
    return found


class Slurm:
    def __init__(self, folder):
        self.env = environment({"SLURM_CONF": folder / "slurm.conf", "PATH": SEARCH})

    def __call__(self, *command, cwd=None, env=None, check=True):
        merged = self.env | {name: str(value) for name, value in (env or {}).items()}
        done = subprocess.run(
            list(map(str, command)), cwd=cwd, env=merged, capture_output=True, text=True, timeout=60
        )
        assert not check or done.returncode == 0, done.stderr
        return done.stdout.strip()

    def submit(self, *arguments, cwd, env=None):
        return self("sbatch", "--parsable", *arguments, cwd=cwd, env=env)

    def tasks(self, job):
        """The job's record, or one for each task of an array."""
        lines = self("scontrol", "--oneliner", "show", "job", job).splitlines()
        return [dict(re.findall(r"(\w+)=(\S*)", line)) for line in lines]

    def wait(self, job):
        hurried = set()

        def ended():
            tasks = self.tasks(job)
            for task in tasks:
                start = task["JobId"], task["Restarts"]
                if task["JobState"] == "PENDING" and task["Restarts"] != "0" and start not in hurried:
                    # A requeued job would wait two minutes. Its old credential was revoked on a clock
                    # of whole seconds, and the new one has to be younger.
                    self("scontrol", "update", f"JobId={task['JobId']}", "StartTime=now+3")
                    hurried.add(start)
            return tasks if all(task["JobState"] in ENDED for task in tasks) else None

        return wait_until(ended, f"job {job}")


def _free_ports():
    with socket.socket() as one, socket.socket() as other:
        for each in (one, other):
            each.bind(("127.0.0.1", 0))
        return one.getsockname()[1], other.getsockname()[1]


@contextmanager
def _daemon(command, folder, env):
    with (folder / f"{command[0]}.out").open("w") as output:
        process = subprocess.Popen(command, cwd=folder, env=env, stdout=output, stderr=subprocess.STDOUT)
    try:
        yield
    finally:
        process.terminate()
        try:
            process.wait(15)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


@contextmanager
def running_slurm():
    with ExitStack() as stack:
        # Not under pytest's folders: the path of a socket has room for 107 characters.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))
        folder.chmod(0o755)
        for name in ("state", "spool"):
            (folder / name).mkdir()
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        host, user = socket.gethostname().partition(".")[0], getpass.getuser()
        text = CONFIGURATION.format(host=host, user=user, folder=folder, ports=_free_ports())
        (folder / "slurm.conf").write_text(text)
        slurm = Slurm(folder)

        files = {"socket": "sock", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        options = [f"--{option}={folder}/munge.{suffix}" for option, suffix in files.items()]
        stack.enter_context(_daemon(["munged", "--foreground", *options], folder, slurm.env))
        wait_until((folder / "munge.sock").exists, "munged", 30)
        stack.enter_context(_daemon(["slurmctld", "-D", "-c"], folder, slurm.env))
        stack.enter_context(_daemon(["slurmd", "-D"], folder, slurm.env))
        try:
            wait_until(lambda: slurm("sinfo", "-h", "-o", "%T", check=False) == "idle", "the node", 60)
        except AssertionError as error:
            raise AssertionError("\n".join(path.read_text() for path in folder.glob("*.out"))) from error
        try:
            yield slurm
        finally:
            slurm("scancel", "--partition=debug")
            wait_until(lambda: not slurm("squeue", "-h"), "the jobs to end", 60)
