"""What the cases share: the programs, the servers and a scratch folder."""

import contextlib
import functools
import os
import platform
import shutil
import sqlite3
import tempfile
from pathlib import Path

from . import tools
from .process import Failure, output
from .proxy import slow_port
from .race import Entrant
from .servers import Postgres, Redis


def expect(what, wanted, found):
    if str(found) != str(wanted):
        raise Failure(f"it did not do the work: {found} {what}, and not {wanted}")


class Bench:
    def __init__(self, stack, folder, dunlin, peers, scale, crates_io):
        self.stack, self.folder, self.peers = stack, folder, peers
        self.scale, self.crates_io = scale, crates_io
        self.programs = {"dunlin": dunlin}
        self.postgres = Postgres(stack)

    @functools.cached_property
    def redis(self):
        return Redis(self.stack)

    @functools.cached_property
    def slow_port(self):
        return slow_port(self.stack, self.postgres.port, 0.005)

    def sized(self, count):
        return max(2, round(count * self.scale))

    def program(self, tool):
        if tool not in self.programs:
            self.programs[tool] = self.peers.program(tool)
        return self.programs[tool]

    def new_folder(self):
        return Path(tempfile.mkdtemp(dir=self.folder))

    def tidy(self):
        self.postgres.drop_all()
        for folder in self.folder.iterdir():
            shutil.rmtree(folder)

    def entrant(self, tool, migrations, url):
        """`tool` applying `migrations`, which are a list of texts or a folder."""
        home = self.new_folder()
        folder = migrations if isinstance(migrations, Path) else home / "migrations"
        if folder is not migrations:
            tools.lay_out(tool, folder, migrations)
        command = tools.apply(tool, self.program(tool), folder, url, home)
        return Entrant(tool, command, home, {"DATABASE_URL": url}, is_dunlin=tool == "dunlin")

    def on_postgres(self, tool, migrations, database="work", port=None):
        """Each round starts from an empty database, and must end with a table for each migration."""
        entrant = self.entrant(tool, migrations, self.postgres.url(database, port))
        entrant.before = [lambda: self.postgres.recreate(database), self.postgres.settle]
        entrant.verify = lambda: self.expect_tables(database, len(migrations))
        return entrant

    def expect_tables(self, database, count):
        made = "SELECT count(*) FROM pg_class WHERE relkind = 'r' AND relname LIKE 'made%'"
        expect("tables", count, self.postgres.query(database, made))

    def on_sqlite(self, tool, migrations):
        folder = self.new_folder()
        path = folder / "work.db"

        def recreate():
            shutil.rmtree(folder)
            folder.mkdir()
            path.touch()

        def verify():
            with contextlib.closing(sqlite3.connect(path)) as database:
                made = "SELECT count(*) FROM sqlite_master WHERE name LIKE 'made%'"
                expect("tables", len(migrations), database.execute(made).fetchone()[0])

        entrant = self.entrant(tool, migrations, f"sqlite://{path}")
        entrant.before, entrant.verify = [recreate], verify
        return entrant

    def describe(self):
        def version(tool, program):
            words = output([program, "--version"]).split()
            return f"{tool} {next(word for word in words if word[0].isdigit())}"

        versions = ", ".join(version(*each) for each in self.programs.items())
        server = self.postgres.query("postgres", "SHOW server_version").split()[0]
        return (
            f"{versions}. Postgres {server} on loopback with fsync on. "
            f"Linux on {platform.machine()}, {len(os.sched_getaffinity(0))} cores."
        )
