//! Passwords work whatever is in them, and are never shown.

use dunlin_tests::Postgres;

use crate::support::Project;

#[test]
fn no_mistake_repeats_a_password() {
    let project = Project::sqlite().with_tables(&["1_people"]);
    for url in [
        "postgres://app:hunter2@127.0.0.1:port/shop",
        "postgres://app:hunter2/#?@127.0.0.1:port/shop",
        "postgress://app:hunter2@127.0.0.1/shop",
        "postgres//app:hunter2@127.0.0.1/shop",
        "postgres://127.0.0.1:port/shop?password=hunter2",
        "app:hunter2@127.0.0.1",
    ] {
        for command in ["", "up", "up --target", "up --store", "up --steps", "copy-log --to"] {
            project.run(&format!("{command} {url} --json")).exits(2).never_says("hunter2");
        }
        let broken = Project::sqlite();
        for line in [format!("target = \"{url}\""), format!("target = \"{url}")] {
            broken.write("dunlin.toml", line).run("up").exits(2).never_says("hunter2");
        }
    }
    let split = "up --target postgres://app:one hunter2@127.0.0.1/shop";
    project.run(split).exits(2).never_says("hunter2");
    project.run("up --var API_KEY hunter2@x").exits(2).never_says("hunter2");
}

#[test]
#[ignore = "needs Postgres"]
fn special_characters_work_by_flag_environment_and_file() {
    const PASSWORD: &str = "hunter2#?/@%41$x =&";
    const ENCODED: &str = "hunter2%23%3F%2F%40%2541$x%20=&";
    let server = Postgres::start();
    server.require_password(PASSWORD);
    let database = server.create_database();
    let (full, bare) =
        (database.url_as(&format!("postgres:{ENCODED}")), database.url_as("postgres"));
    let project = || Project::new().with_tables(&["1_people"]);
    let works = |project: &Project, flags: &str| {
        project.run(&format!("up {flags}")).ok().never_says("hunter2");
        project.run(&format!("log --json {flags}")).ok().says("1_people").never_says("hunter2");
    };
    works(&project(), &format!("--target {full}"));
    works(&project().with_env("DATABASE_URL", &full), "");
    works(project().write(".env", format!("DATABASE_URL={full}")), "");
    works(&project().with_env("DUNLIN_TARGET_PASSWORD", PASSWORD), &format!("--target {bare}"));
    let both = format!("DUNLIN_TARGET_PASSWORD={PASSWORD}\nDUNLIN_STORE_PASSWORD=\"{PASSWORD}\"");
    works(project().write(".env", both), &format!("--target {bare} --store {bare}"));

    // These three need no encoding, however the URL is given.
    for raw in ["hunter2@x", "hunter2%x", "hunter2$x"] {
        let role = format!("{}_{}", database.name(), raw.as_bytes()[7]);
        database.query(&format!("CREATE ROLE {role} LOGIN SUPERUSER PASSWORD '{raw}'"));
        let url = database.url_as(&format!("{role}:{raw}"));
        works(&project(), &format!("--target {url}"));
        works(&project().with_env("DATABASE_URL", &url), "");
        works(project().write(".env", format!("DATABASE_URL={url}")), "");
    }

    let failing = project();
    failing.write("migrations/2_print.sh", "echo $DUNLIN_TARGET; exit 1");
    let failed = failing.run(&format!("up --target {full}")).exits(1).never_says("hunter2");
    failed.says(&format!("dunlin resolve 2_print --retry --target {bare}\n"));
    assert_eq!(database.query("SELECT count(*) FROM dunlin_log l WHERE l::text ~ 'hunter2'"), "0");

    let wrong = database.url_as("postgres:hunter2");
    let refused = project().run(&format!("up --connect-timeout 1h --target {wrong}"));
    refused.exits(6).never_says("hunter2").never_says("waiting");
}

#[test]
fn secrets_that_a_script_prints_reach_neither_the_output_nor_the_log() {
    let project = Project::new().with_env("AWS_SECRET_ACCESS_KEY", "hunter2-inherited");
    project.write(
        ".env",
        "MYSQL_PWD=hunter2-short\nSECRET_KEY_BASE=hunter2-long\nREGION=north\nUSE_TOKEN=1",
    );
    let script = "echo $AWS_SECRET_ACCESS_KEY $MYSQL_PWD $SECRET_KEY_BASE $REGION; exit 1";
    project.write("migrations/1_leak.sh", script);
    project.run("up").exits(1).says("*** *** *** north").says("status: 1").never_says("hunter2");
    assert!(!project.read("dunlin.jsonl").contains("hunter2"));
}
