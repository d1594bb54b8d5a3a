"""How each tool wants its migrations laid out, and how it is told to apply them."""

LAYOUTS = {
    "dunlin": "{number:05}_step.sql",
    "sqlx": "{number:05}_step.sql",
    "diesel": "{number:05}_step/up.sql",
    "refinery": "V{number}__step.sql",
    "dbmate": "{number:05}_step.sql",
}


def create_tables(count):
    return [f"CREATE TABLE made_{n} (id integer, total bigint);\n" for n in range(count)]


def dump(megabytes):
    """One migration of about this size, and its number of rows. Only dunlin could run `COPY`."""
    rows = ",\n".join(f"({n}, 'it''s row {n}; {'lorem ipsum ' * 6}')" for n in range(100))
    statement = f"INSERT INTO made_0 VALUES\n{rows};\n"
    count = max(1, round(megabytes * 1e6 / len(statement)))
    return ["CREATE TABLE made_0 (id integer, name text);\n" + statement * count], count * 100


def lay_out(tool, folder, migrations):
    for number, sql in enumerate(migrations, 1):
        path = folder / LAYOUTS[tool].format(number=number)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"-- migrate:up\n{sql}\n-- migrate:down\n" if tool == "dbmate" else sql)


def apply(tool, program, folder, url, home):
    """The command that applies `folder` to `url`, when run in `home` with `DATABASE_URL` set."""
    path = url.removeprefix("sqlite://")
    if tool == "diesel":
        (home / "diesel.toml").touch()
        return [program, "migration", "run", "--migration-dir", folder, "--database-url", path]
    if tool == "refinery" and path != url:
        (home / "refinery.toml").write_text(f'[main]\ndb_type = "Sqlite"\ndb_path = "{path}"\n')
        return [program, "migrate", "-c", "refinery.toml", "-p", folder]
    return {
        "dunlin": [program, "up", "--dir", folder],
        "sqlx": [program, "migrate", "run", "--source", folder],
        "refinery": [program, "migrate", "-e", "DATABASE_URL", "-p", folder],
        "dbmate": [program, "--no-dump-schema", "--migrations-dir", folder, "migrate"],
    }[tool]
