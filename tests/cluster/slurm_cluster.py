"""A private Slurm: one node on the loopback interface, or three on the hosts of hosts.py."""

import getpass
import ipaddress
import os
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from hosts import ADDRESSES, NODES, PATH, private_network, require
from support import HAVE_MPI, MPI_ENVIRONMENT

PATIENCE = 120
# Left alone, Open MPI and MPICH's transports listen on the machine's network interfaces.
NO_NETWORK = {
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "UCX_TLS": "self,sm",
    "FI_TCP_IFACE": "lo",
    "FI_SOCKETS_IFACE": "lo",
}
TCP_ONLY = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,tcp", "UCX_TLS": "self,tcp", "FI_PROVIDER": "tcp"}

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
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
TmpFS={folder}/local
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
# Some sites set this, and the job scripts must still see exit code 75.
KillOnBadExit=1
SlurmdParameters=config_overrides
{nodes}
PartitionName=unusable Nodes=ALL Default=YES State=INACTIVE
PartitionName=work Nodes=ALL
"""
THREE_NODES = f"""
# By default a dead node is noticed after 300 s, and its job's other ranks get 30 s more.
SlurmdTimeout=15
KillWait=5
NodeName={",".join(NODES)} CPUs=1 RealMemory=4096
"""


class Cluster:
    """Its default partition refuses jobs, so a job that runs has had the site's settings."""

    def __init__(self, folder, network=None):
        self.folder, self.network = folder, network
        # Nothing may lead a command to a real cluster, or pass for an allocation in one.
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("SLURM", "SBATCH_", "SRUN_", "SQUEUE_", "SCANCEL_", "SINFO_"))
        }
        self.environment = {
            **inherited,
            **MPI_ENVIRONMENT,
            **(TCP_ONLY if network else NO_NETWORK),
            "PATH": PATH,
            "SLURM_CONF": str(folder / "slurm.conf"),
        }

    def run(self, *command, cwd="/", env=None):
        done = subprocess.run(
            self.network.hosts["login"].command(*command, cwd=cwd)
            if self.network
            else list(map(str, command)),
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

    def is_ready(self):
        return self.run("sinfo", "--noheader", "--partition=work", "--format=%t") == "idle"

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
def one_node():
    with _private_folder() as folder, ExitStack() as stack:
        host, address = socket.gethostname().split(".")[0], _loopback_address()
        ports = [stack.enter_context(_reserved_port(address)) for _ in range(2)]
        _configure(folder, host, address, ports, f"NodeName={host} NodeAddr={address} CPUs=2 RealMemory=8192")
        cluster = Cluster(folder)
        stack.enter_context(cluster.daemon(*_munged(folder)))
        cluster.wait_until((folder / "munge.socket").exists)
        stack.enter_context(cluster.daemon("slurmctld", "-D"))
        stack.enter_context(cluster.daemon("slurmd", "-D"))
        cluster.wait_until(cluster.is_ready)
        yield cluster


@contextmanager
def three_nodes():
    with _private_folder() as folder, private_network(folder) as network:
        _configure(folder, "login", ADDRESSES["login"], (6817, 6818), THREE_NODES)
        cluster, login = Cluster(folder, network), network.hosts["login"]
        login.start(*_munged(folder), log=folder / "munged.log")
        cluster.wait_until((folder / "munge.socket").exists)
        login.start("slurmctld", "-D", log=folder / "slurmctld.log", env=cluster.environment)
        for name in NODES:
            network.hosts[name].start("slurmd", "-D", log=folder / f"{name}.log", env=cluster.environment)
        cluster.wait_until(cluster.is_ready)
        yield cluster


def srun_mpi():
    """The ``--mpi=`` that starts the installed MPI."""
    version = subprocess.run(["mpiexec", "--version"], capture_output=True, text=True, timeout=PATIENCE)
    return "pmi2" if "HYDRA" in version.stdout else "pmix"


@contextmanager
def _private_folder():
    if not HAVE_MPI:
        pytest.skip("needs mpiexec, mpi4py and petsc4py")
    require("munged", "slurmctld", "slurmd", "sbatch")
    # Not pytest's folder, whose path may be too long for a socket.
    with tempfile.TemporaryDirectory(prefix="slurm-") as folder:
        yield Path(folder)


@contextmanager
def _reserved_port(address):
    """Bound and not listening: a daemon that names the port gets it, and no other program is given it."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((address, 0))
        yield holder.getsockname()[1]


def _munged(folder):
    files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
    return "munged", "--foreground", f"--socket={folder}/munge.socket", *files


def _configure(folder, host, address, ports, nodes):
    # munged insists that everyone can reach its socket, and that only its owner can read the key.
    folder.chmod(0o755)
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    for name in ("state", "local"):
        (folder / name).mkdir(exist_ok=True)
    places = {"host": host, "address": address, "ports": ports, "nodes": nodes, "folder": folder}
    (folder / "slurm.conf").write_text(CONFIGURATION.format(user=getpass.getuser(), **places))


def _loopback_address():
    """Slurm's daemons listen either everywhere or on the address of the host's name."""
    try:
        address = socket.gethostbyname(socket.gethostname())
    except OSError:
        pytest.skip("the host's name does not resolve")
    if not ipaddress.ip_address(address).is_loopback:
        pytest.skip("the host's name is not a loopback address, so Slurm would listen on the network")
    return address
