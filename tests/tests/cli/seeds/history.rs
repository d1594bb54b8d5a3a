//! Seeds have a log of their own, and wait for the migrations.

use super::{Site, on};

on!([sqlite, postgres, mariadb]: seeds_run_once_and_roll_back, seeds_wait_for_migrations);

fn seeds_run_once_and_roll_back(site: Site) {
    let site = site.with_people("name text");
    site.write("seeds/1_people.csv", "id,name\n1,Ada\n")
        .write("seeds/1_people.down.sql", "DELETE FROM people WHERE id = 1;")
        .write("seeds/2_more.sql", "INSERT INTO people (name) VALUES ('Bo');\n-- dunlin:down\nDELETE FROM people WHERE name = 'Bo';");
    site.run("seed --dry-run").ok().says("2 seeds would run");
    site.run("seed").ok().says("1 row for");
    site.run("seed").ok().says("nothing to seed");
    assert_eq!(site.rows("people", "id, name"), ["1|Ada", "2|Bo"]);
    assert_eq!(site.states(""), ["1_people applied"]);
    for flags in ["--seeds", "--namespace seeds --dir seeds"] {
        assert_eq!(site.states(flags), ["1_people applied", "2_more applied"]);
    }
    site.run("log --seeds").ok().says("2_more");
    site.run("log").ok().never_says("2_more");

    site.write("seeds/1_people.csv", "\u{feff}id,name\r\n1,Ada\r\n").run("check --seeds").ok();
    site.write("seeds/1_people.csv", "id,name\n1,Eve\n").run("seed").exits(4).says("--seeds");
    site.write("seeds/1_people.csv", "id,name\n1,Ada\n").run("down --seeds --steps 2").ok();
    assert!(site.rows("people", "id").is_empty());
    assert_eq!(site.states("--seeds"), ["1_people pending", "2_more pending"]);
}

fn seeds_wait_for_migrations(site: Site) {
    let site = site.with_people("name text");
    site.write("seeds/1_people.csv", "name\nAda\n")
        .write("migrations/2_b.sql", "CREATE TABLE b (n int);");
    for command in ["seed", "seed --dry-run", "up --seeds"] {
        site.run(command).exits(2).says("migrations are pending: 2_b").never_says("--seeds");
    }
    assert!(site.rows("people", "id").is_empty());
    site.run("up").ok();
    site.run("seed").ok();
    assert_eq!(site.rows("people", "name"), ["Ada"]);
}

#[test]
fn seeds_are_chosen_by_id_tag_and_environment() {
    let site = Site::sqlite().with_people("name text");
    site.write("seeds/1_people.csv", "name\nbase\n")
        .write("seeds/2_people.csv", "# dunlin:tags demo,,\nname\ndemo\n")
        .write("seeds/3_staff.json", r#"[{"name": "staff"}]"#)
        .write("seeds/3_staff.json.dunlin", "# dunlin:table people\n# dunlin:depends 1\n")
        .write("seeds/4_people.csv", "# dunlin:environments dev\nname\ndev\n")
        .write("seeds/5_note.sh", "#!/bin/sh\necho ran >> note\n");
    site.run("seed 3").ok();
    assert_eq!(site.rows("people", "id, name"), ["1|base", "2|staff"]);
    site.run("seed --tag demo").ok();
    site.run("seed").ok().says("left out");
    assert_eq!(site.rows("people", "name"), ["base", "demo", "staff"]);
    site.run("seed --env dev").ok();
    assert_eq!(site.rows("people", "name"), ["base", "demo", "dev", "staff"]);
    assert_eq!(site.read("note"), "ran\n");
}

#[test]
fn each_namespace_has_seeds_of_its_own() {
    let site = Site::sqlite();
    site.write("seeds/1_note.sh", "#!/bin/sh\necho $DUNLIN_NAMESPACE >> note\n");
    for flags in ["", "--namespace acme", "--namespace acme"] {
        site.run(&format!("seed {flags}")).ok();
    }
    assert_eq!(site.read("note"), "seeds\nseeds:acme\n");
}

#[test]
fn a_file_that_would_be_passed_over_is_reported() {
    let site = Site::sqlite().with_people("name text");
    site.run("seed").exits(2).says("--seed-dir");
    site.write("seeds/people.csv", "name\nAda\n").run("seed").ok().says("people.csv is not loaded");
    site.write("seeds/1_people.dunlin", "# dunlin:key id\n")
        .run("seed")
        .exits(2)
        .says("no data file");
    site.remove("seeds/1_people.dunlin");
    site.write("seeds/1_people.csv", "# dunlin:keys id\nname\n")
        .run("seed")
        .exits(2)
        .says("dunlin:key");
}

#[test]
fn each_tenant_has_seeds_of_its_own() {
    let project = crate::support::Project::new().with_tables(&["1_t"]);
    project.write("tenants.txt", "a sqlite://a.db\nb sqlite://b.db\n");
    project.write("dunlin.toml", "tenants = \"tenants.txt\"\nstore = \"history.jsonl\"\n");
    project.write("seeds/1_t.csv", "n\n1\n").run("up --tenant a").ok();
    project.run("seed --tenant a").ok();
    project.run("up --seeds --tenant a").ok().says("nothing to apply");
    project.run("up --seeds --tenant b").exits(2).says("migrations are pending");
    assert_eq!(project.states("--seeds --tenant a"), ["1_t applied"]);
    assert_eq!(project.states("--seeds --tenant b"), ["1_t pending"]);
}
