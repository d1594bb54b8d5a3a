"""The work that is timed, and the target for each piece."""

import functools

from . import tenants
from .bench import expect
from .peers import NAMES as PEERS
from .race import Case, Target
from .tools import create_tables, dump

TOOLS = ["dunlin", *PEERS]


def against_peers(what, entrant, entrants, at_most):
    def ratio():
        return entrant.seconds / min(each.seconds for each in entrants if not each.is_dunlin)

    return Target(f"{what}, to the fastest peer", ratio, at_most)


def apply(bench):
    migrations = create_tables(bench.sized(1000))
    entrants = [bench.on_postgres(tool, migrations) for tool in TOOLS]
    own, what = entrants[0], f"apply {len(migrations):,}"
    targets = [against_peers(f"{what}, history in the target", own, entrants, 0.6)]
    file = bench.new_folder() / "history.jsonl"
    stores = [
        ("a file", file, lambda: file.unlink(missing_ok=True)),
        ("Redis", bench.redis.url, bench.redis.empty),
        ("another database", bench.postgres.url("log"), lambda: bench.postgres.recreate("log")),
    ]
    for place, (where, store, empty) in enumerate(stores, 1):
        entrant = bench.on_postgres("dunlin", migrations)
        entrant.name = f"dunlin, history in {where}"
        entrant.command += ["--store", store]
        entrant.before.insert(0, empty)
        entrants.insert(place, entrant)
        targets.append(against_peers(f"{what}, history in {where}", entrant, entrants, 0.7))
    targets.append(Target(f"{what}, peak memory", lambda: own.megabytes, 30, " MB"))
    return Case(f"Apply {len(migrations):,} migrations on Postgres", entrants, 5, targets)


def nothing_pending(bench):
    migrations = create_tables(bench.sized(1000))
    entrants = [bench.on_postgres(tool, migrations, f"done_{tool}").already_run() for tool in TOOLS]
    title = f"Nothing pending, {len(migrations):,} files"
    return Case(title, entrants, 101, [against_peers(title.lower(), entrants[0], entrants, 0.8)])


def latency(bench):
    migrations = create_tables(bench.sized(1000))
    entrants = [bench.on_postgres(tool, migrations, port=bench.slow_port) for tool in TOOLS]
    for peer in entrants[1:]:
        peer.rounds = 1
    title = f"Apply {len(migrations):,}, with 5 ms added to each round trip"
    return Case(title, entrants, 2, [against_peers(title.lower(), entrants[0], entrants, 0.5)])


def sqlite(bench):
    migrations = create_tables(bench.sized(1000))
    entrants = [bench.on_sqlite(tool, migrations) for tool in TOOLS]
    what = f"{len(migrations):,} on SQLite"
    target = against_peers(f"apply {what}", entrants[0], entrants, 0.8)
    return Case(f"Apply {what}", entrants, 3, [target])


def crates_io(bench):
    entrants = [bench.on_postgres(tool, bench.crates_io) for tool in ("dunlin", "diesel")]
    columns = """SELECT count(*), md5(string_agg(table_name || column_name || data_type, ','
        ORDER BY table_name, column_name)) FROM information_schema.columns
        WHERE table_schema = 'public' AND table_name !~ '^(dunlin_|__diesel)'"""
    entrants[1].verify = lambda: None
    entrants[1].run()
    wanted = bench.postgres.query("work", columns)
    for entrant in entrants:
        entrant.verify = lambda: expect("columns", wanted, bench.postgres.query("work", columns))
    own, diesel = entrants
    ratio = Target("the crates.io folder, to diesel", lambda: own.seconds / diesel.seconds, 1.0)
    return Case("Apply the crates.io folder", entrants, 15, [ratio])


def growth(bench):
    sizes = [bench.sized(1000), 10 * bench.sized(1000)]
    entrants, targets = [], []
    for work in ("apply", "nothing pending,"):
        for size in sizes:
            entrant = bench.on_postgres("dunlin", create_tables(size), f"grow_{len(entrants)}")
            entrant.name = f"{work} {size:,}"
            entrants.append(entrant if work == "apply" else entrant.already_run())
        small, large = entrants[-2:]
        what = f"{large.name} to {sizes[0]:,}"
        targets += [
            Target(f"{what}, time", lambda a=large, b=small: a.seconds / b.seconds, 10),
            Target(f"{what}, memory", lambda a=large, b=small: a.megabytes / b.megabytes, 10),
        ]
    return Case("Ten times the operations", entrants, 3, targets)


def replicas(bench):
    migrations = create_tables(bench.sized(1000))
    one, many = (bench.on_postgres("dunlin", migrations) for _ in range(2))
    one.name, many.name, many.copies = "1 replica", "32 replicas", 32
    extra = Target(
        "32 replicas, beyond 1.5 times the time of one",
        lambda: many.seconds - 1.5 * one.seconds,
        0.5,
        " s",
    )
    return Case(f"Replicas that start together on {len(migrations):,}", [one, many], 5, [extra])


def big_dump(megabytes, rounds, bench):
    migrations, rows = dump(megabytes * bench.scale)
    entrants = [bench.on_postgres(tool, migrations) for tool in TOOLS]
    count = "SELECT count(*) FROM made_0"
    for entrant in entrants:
        entrant.verify = lambda: expect("rows", rows, bench.postgres.query("work", count))
    what = f"a dump of {megabytes * bench.scale:g} MB"
    target = against_peers(what, entrants[0], entrants, 1.0)
    return Case(f"Apply {what}", entrants, rounds, [target])


CASES = {
    "apply": apply,
    "nothing-pending": nothing_pending,
    "latency": latency,
    "sqlite": sqlite,
    "crates-io": crates_io,
    "growth": growth,
    "replicas": replicas,
    "dump-10": functools.partial(big_dump, 10, 3),
    "dump-100": functools.partial(big_dump, 100, 1),
    "tenants-apply": tenants.apply,
    "tenants-check": tenants.check,
    "tenants-growth": tenants.growth,
}
