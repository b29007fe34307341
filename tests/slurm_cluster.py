"""A private one-node Slurm on the loopback interface."""

import getpass
import ipaddress
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from support import HAVE_MPI, MPI_ENVIRONMENT

PATH = os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/usr/local/sbin"])
PATIENCE = 120
# Left alone, Open MPI and MPICH's transports listen on the machine's network interfaces.
NO_NETWORK = {
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "UCX_TLS": "self,sm",
    "FI_TCP_IFACE": "lo",
    "FI_SOCKETS_IFACE": "lo",
}

CONFIGURATION = """
ClusterName=distnull
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
# A requeued job waits for cred_expire seconds, by default 120.
AuthInfo=socket={folder}/munge.socket,cred_expire=5
SchedulerParameters=batch_sched_delay=0,sched_interval=1,bf_interval=1
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
TmpFS={folder}
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
# Some sites set this, and the job scripts must still see exit code 75.
KillOnBadExit=1
SlurmdParameters=config_overrides
NodeName={host} NodeAddr={address} CPUs=2 RealMemory=8192
PartitionName=unusable Nodes={host} Default=YES State=INACTIVE
PartitionName=work Nodes={host}
"""


class Cluster:
    """Its default partition refuses jobs, so a job that runs has had the site's settings."""

    def __init__(self, folder):
        self.folder = folder
        # Nothing may lead a command to a real cluster, or pass for an allocation in one.
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("SLURM", "SBATCH_", "SRUN_", "SQUEUE_", "SCANCEL_", "SINFO_"))
        }
        self.environment = {
            **inherited,
            **MPI_ENVIRONMENT,
            **NO_NETWORK,
            "PATH": PATH,
            "SLURM_CONF": str(folder / "slurm.conf"),
        }

    def run(self, *command, cwd=None, env=None):
        done = subprocess.run(
            list(map(str, command)),
            env={**self.environment, **(env or {})},
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        assert done.returncode == 0, done.stdout + done.stderr + self._logs()
        return done.stdout.strip()

    def job(self, number):
        """The fields of ``scontrol show job``."""
        words = self.run("scontrol", "show", "job", number).split()
        return dict(word.split("=", 1) for word in words if "=" in word)

    def wait_until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline, f"still waiting after {PATIENCE} s\n{self._logs()}"
            time.sleep(0.3)

    def is_idle(self):
        return not self.run("squeue", "--noheader")

    def cancel_all(self):
        self.run("scancel", "--partition=work")
        self.wait_until(self.is_idle)

    @contextmanager
    def daemon(self, *command):
        with open(self.folder / f"{command[0]}.log", "w") as log:
            process = subprocess.Popen(
                command, env=self.environment, cwd=self.folder, stdout=log, stderr=subprocess.STDOUT
            )
        try:
            yield
        finally:
            process.terminate()
            try:
                process.wait(20)
            finally:
                process.kill()

    def _logs(self):
        return "".join(f"\n{log.name}:\n{log.read_text()[-2000:]}" for log in self.folder.glob("*.log"))


@contextmanager
def running_cluster():
    if not HAVE_MPI:
        pytest.skip("needs mpiexec, mpi4py and petsc4py")
    if not all(shutil.which(name, path=PATH) for name in ("munged", "slurmctld", "slurmd", "sbatch")):
        pytest.skip("Slurm is not installed")
    with ExitStack() as stack:
        # Not pytest's folder, whose path may be too long for a socket.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        _configure(folder)
        cluster = Cluster(folder)
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        stack.enter_context(
            cluster.daemon("munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        )
        cluster.wait_until((folder / "munge.socket").exists)
        stack.enter_context(cluster.daemon("slurmctld", "-D"))
        stack.enter_context(cluster.daemon("slurmd", "-D"))
        cluster.wait_until(lambda: cluster.run("sinfo", "-h", "--partition=work", "--format=%t") == "idle")
        yield cluster


def srun_mpi():
    """The ``--mpi=`` that starts the installed MPI."""
    version = subprocess.run(["mpiexec", "--version"], capture_output=True, text=True, timeout=PATIENCE)
    return "pmi2" if "HYDRA" in version.stdout else "pmix"


def _configure(folder):
    host, address = socket.gethostname().split(".")[0], _loopback_address()
    # munged insists that everyone can reach its socket, and that only its owner can read the key.
    folder.chmod(0o755)
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    for name in ("state", "spool"):
        (folder / name).mkdir()
    with socket.create_server((address, 0)) as first, socket.create_server((address, 0)) as second:
        ports = [server.getsockname()[1] for server in (first, second)]
    (folder / "slurm.conf").write_text(
        CONFIGURATION.format(host=host, address=address, ports=ports, user=getpass.getuser(), folder=folder)
    )


def _loopback_address():
    """Slurm's daemons listen either everywhere or on the address of the host's name."""
    try:
        address = socket.gethostbyname(socket.gethostname())
    except OSError:
        pytest.skip("the host's name does not resolve")
    if not ipaddress.ip_address(address).is_loopback:
        pytest.skip("the host's name is not a loopback address, so Slurm would listen on the network")
    return address
