"""Two hosts on one machine, `one` and `two`: network namespaces joined by a cable and to nothing else.

They live in a process namespace of their own, whose first process waits on a pipe from pytest. However
pytest ends, the kernel then ends everything that was started on them.
"""

import os
import shutil
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.lacking import lacking

UNSHARE = ["unshare", "--net", "--uts", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
SYSTEM_PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"

# Some resolvers give no IPv4 answer unless an address other than 127.0.0.1 exists, hence 127.0.0.2.
# MPI finds network devices through /sys, so each host mounts its own list of them.
# The kernel takes up to a second to notice that a cable is plugged in, and MPICH ignores it until then.
BOOT = r"""
set -eu
printf '127.0.0.1 localhost\n10.0.0.1 one\n10.0.0.2 two\n' > hosts
mount --bind hosts /etc/hosts
hostname one
mkdir sys disk-of-one
mkfifo booted
unshare --net --uts --mount --ipc sh -c 'echo > booted; exec sleep infinity' &
two=$!
read -r < booted
printf '#!/bin/sh\nexec nsenter --target %s --net --uts --mount --ipc --wd=/ "$@"\n' "$two" > on-two
chmod +x on-two
ip link add cable type veth peer name cable netns "$two"
up='ip link set lo up; ip address add 127.0.0.2/8 dev lo
    ip address add "$0/24" dev cable; ip link set cable up
    mount -t sysfs none "$1"; mount -t tmpfs none /dev/shm
    for part in class/net devices/virtual/net; do mount --bind "$1/$part" "/sys/$part"; done'
sh -ec "$up" 10.0.0.1 "$PWD/sys"
./on-two sh -ec "$up; hostname two" 10.0.0.2 "$PWD/sys"
./on-two mount -t tmpfs -o ro none "$PWD/disk-of-one"
running='until ip link show cable | grep -q "state UP"; do sleep 0.1; done'
timeout 60 sh -c "$running"
timeout 60 ./on-two sh -c "$running"
echo ready
read -r
"""

# What an MPI launcher calls in place of ssh: options, a host, then a command for that host's shell.
REMOTE_SHELL = """#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
shift
exec "$(dirname "$0")/on-two" sh -c "$*"
"""


def require_programs(purpose, *programs):
    absent = [program for program in programs if not shutil.which(program, path=SYSTEM_PATH)]
    if absent:
        lacking(f"{purpose} needs {', '.join(absent)}, not installed here")


@dataclass
class Hosts:
    folder: Path
    pid: int

    @property
    def disk_of_one(self):
        """A folder that is empty and read-only on `two`."""
        return self.folder / "disk-of-one"

    def command(self, *words, host="one", cwd="/"):
        """The command line that runs `words` on a host."""
        enter = ["nsenter", f"--target={self.pid}", "--net", "--uts", "--mount"]
        enter += [f"--pid=/proc/{self.pid}/ns/pid_for_children"]
        hop = [self.folder / "on-two"] if host == "two" else []
        return [str(word) for word in (*enter, *hop, "env", "--chdir", cwd, *words)]

    def run(self, *words, host="one", cwd="/", env=None, check=True):
        done = subprocess.run(
            self.command(*words, host=host, cwd=cwd),
            env={**os.environ, "PATH": SYSTEM_PATH, **(env or {})},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert not check or done.returncode == 0, done.stdout + done.stderr
        return done

    def packets_from_two(self):
        (line,) = (x for x in self.run("cat", "/proc/net/dev").stdout.splitlines() if "cable:" in x)
        return int(line.split()[2])

    def processes(self, pattern):
        """The ids, as pytest sees them, of the hosts' processes whose command line matches."""
        (first,) = subprocess.check_output(["pgrep", "--parent", str(self.pid)], text=True).split()
        search = ["pgrep", "--ns", first, "--nslist", "pid", "--full", pattern]
        return [int(pid) for pid in subprocess.run(search, capture_output=True).stdout.split()]


@contextmanager
def two_hosts(folder):
    require_programs("making hosts", "unshare", "nsenter", "ip", "pgrep")
    trial = subprocess.run([*UNSHARE, "true"], capture_output=True, text=True)
    if trial.returncode:
        lacking(f"network namespaces cannot be made here ({trial.stderr.strip()})")
    (folder / "remote-shell").write_text(REMOTE_SHELL)
    (folder / "remote-shell").chmod(0o755)
    with subprocess.Popen(
        [*UNSHARE, "bash", "-c", BOOT],
        cwd=folder,
        env={**os.environ, "PATH": SYSTEM_PATH},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as first:
        assert first.stdout.readline() == "ready\n"
        yield Hosts(folder, first.pid)
