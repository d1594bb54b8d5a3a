"""The cases with a Postgres schema for each tenant."""

from .race import Case, Target
from .tools import create_tables

# The arguments are the number of tenants, then the command to run for each.
LOOP = """count=$1 url=$DATABASE_URL; shift
for n in $(seq "$count"); do
    DATABASE_URL="$url&options=-c%20search_path%3Dtenant_$n" "$@" || exit
done"""


def fleet(bench, tool, tenants, migrations, database="work"):
    entrant = bench.on_postgres(tool, create_tables(migrations), database)
    schemas = "".join(f"CREATE SCHEMA tenant_{n + 1};" for n in range(tenants))
    entrant.before.insert(1, lambda: bench.postgres.query(database, f"BEGIN; {schemas} COMMIT;"))
    entrant.verify = lambda: bench.expect_tables(database, tenants * migrations)
    if entrant.is_dunlin:
        entrant.command += ["--tenant-schemas", "tenant_*"]
    else:
        entrant.name, entrant.rounds = f"a loop over {tool}", 1
        entrant.command = ["sh", "-c", LOOP, "sh", tenants, *entrant.command]
    return entrant


def apply(bench):
    tenants = bench.sized(1000)
    own, loop = (fleet(bench, tool, tenants, 10) for tool in ("dunlin", "sqlx"))
    what = f"{tenants:,} tenants with 10 migrations each"
    ratio = Target(f"{what}, to the loop", lambda: own.seconds / loop.seconds, 0.2)
    return Case(f"Apply {what}", [own, loop], 2, [ratio])


def check(bench):
    tenants = bench.sized(1000)
    up = fleet(bench, "dunlin", tenants, 10).already_run()
    read = fleet(bench, "dunlin", tenants, 10)
    read.before, read.command[1] = [], "check"
    up.name, read.name = "dunlin up", "dunlin check"
    what = f"{tenants:,} current tenants"
    targets = [Target(f"{e.name}, {what}", lambda e=e: e.seconds, 2, " s") for e in (read, up)]
    return Case(what, [read, up], 5, targets)


def growth(bench):
    sizes = [bench.sized(1000), 10 * bench.sized(1000)]
    small, large = (fleet(bench, "dunlin", size, 1) for size in sizes)
    small.name, large.name = (f"{size:,} tenants" for size in sizes)
    targets = [
        Target(f"{large.name} to {sizes[0]:,}, time", lambda: large.seconds / small.seconds, 10),
        Target(f"{large.name}, peak memory", lambda: large.megabytes, 100, " MB"),
    ]
    return Case("Ten times the tenants, with 1 migration each", [small, large], 1, targets)
