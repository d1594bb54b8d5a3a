"""Throwaway servers on loopback, each stopped when its `with` block ends."""

import contextlib
import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from .process import ENVIRONMENT, Failure, output


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def postgres_program(name):
    """Debian keeps the server's programs off the path."""
    installed = Path("/usr/lib/postgresql").glob(f"*/bin/{name}")
    newest = max(installed, key=lambda path: float(path.parts[-3]), default=None)
    if found := newest or shutil.which(name):
        return found
    raise Failure(f"{name} was not found; install the Postgres server, or add it to PATH")


@contextlib.contextmanager
def serving(command, folder, stop, probe, **identity):
    log = Path(folder, "log")
    if not shutil.which(command[0]):
        raise Failure(f"{command[0]} was not found; install it")
    with log.open("wb") as file:
        streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
        server = subprocess.Popen(command, cwd=folder, env=ENVIRONMENT, **streams, **identity)
    try:
        deadline = time.monotonic() + 60
        while True:
            with contextlib.suppress(Failure):
                probe()
                break
            if server.poll() is not None or time.monotonic() > deadline:
                raise Failure(f"{command[0]} did not start\n{log.read_text()[-2000:]}")
            time.sleep(0.05)
        yield
    finally:
        server.send_signal(stop)
        try:
            server.wait(30)
        except subprocess.TimeoutExpired:
            server.kill()
            server.wait()


class Postgres:
    """At its default settings, fsync included, but for room for the replicas' connections."""

    def __init__(self, stack):
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="dunlin-bench-pg-"))
        identity = {}
        if os.geteuid() == 0:
            user = pwd.getpwnam("nobody")
            identity = {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
            os.chown(folder, user.pw_uid, user.pw_gid)
        options = ["--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C"]
        output([postgres_program("initdb"), *options, "--no-sync", "data"], cwd=folder, **identity)
        self.port, self.databases = free_port(), []
        settings = ["listen_addresses=127.0.0.1", "unix_socket_directories=", "max_connections=300"]
        command = [postgres_program("postgres"), "-D", "data", "-p", str(self.port), "--fsync=on"]
        command += [f"--{setting}" for setting in settings]
        probe = lambda: self.query("postgres", "SELECT")
        stack.enter_context(serving(command, folder, signal.SIGQUIT, probe, **identity))

    def url(self, database, port=None):
        return f"postgres://postgres@127.0.0.1:{port or self.port}/{database}?sslmode=disable"

    def psql(self, url):
        return [postgres_program("psql"), "-XqAt", "-v", "ON_ERROR_STOP=1", url]

    def query(self, database, sql):
        return output(self.psql(self.url(database)), input=sql)

    def recreate(self, database):
        drop = f"DROP DATABASE IF EXISTS {database} WITH (FORCE);"
        self.query("postgres", f"{drop} CREATE DATABASE {database};")
        self.databases.append(database)

    def settle(self):
        """Writes out what earlier work left, so that the next tool does not pay for it."""
        self.query("postgres", "CHECKPOINT")

    def drop_all(self):
        while self.databases:
            self.query("postgres", f"DROP DATABASE IF EXISTS {self.databases.pop()} WITH (FORCE)")


class Redis:
    """Syncs every write, as history deserves."""

    def __init__(self, stack):
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="dunlin-bench-redis-"))
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        command = ["redis-server", "--bind", "127.0.0.1", "--port", str(self.port), "--save", ""]
        command += ["--appendonly", "yes", "--appendfsync", "always"]
        stack.enter_context(serving(command, folder, signal.SIGTERM, self.empty))

    def empty(self):
        output(["redis-cli", "-e", "-h", "127.0.0.1", "-p", self.port, "FLUSHALL"])
