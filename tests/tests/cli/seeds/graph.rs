//! `graph`.

use crate::support::{Project, snapshot};

#[test]
fn a_line_of_versions_is_a_list() {
    let project = Project::sqlite().with_tables(&["1_a", "2_b"]);
    project.run("next").ok();
    snapshot!(project.run("graph"), @r"
    ● 1_a  applied
    ○ 2_b  pending
    --- exit 0
    ");
    project.run("graph --format mermaid").ok().says("n0 -.-> n1");
}

#[test]
fn branches_part_and_meet() {
    let project = Project::sqlite().with_tables(&["1_base"]);
    for (id, needs) in [("2_left", "1"), ("3_right", "1"), ("4_deep", "2"), ("5_all", "3 4")] {
        project.write(&format!("migrations/{id}.sql"), format!("-- dunlin:depends {needs}\n"));
    }
    project.run("up --only 3").ok();
    snapshot!(project.run("graph"), @r"
    ●   1_base   applied
    ├─○ 2_left   pending  needs 1_base
    ● │ 3_right  applied  needs 1_base
    │ ○ 4_deep   pending  needs 2_left
    ○─┘ 5_all    pending  needs 3_right, 4_deep
    --- exit 0
    ");
    project.run("graph --format dot").ok().says(r#""4_deep" -> "5_all";"#);
}

#[test]
fn many_open_branches_keep_lines_short() {
    let project = Project::sqlite();
    for number in 1..=40 {
        project.write(&format!("migrations/{number}_a.sql"), "SELECT 1;");
        project.write(
            &format!("migrations/{}_b.sql", number + 40),
            format!("-- dunlin:depends {number}"),
        );
    }
    let drawing = project.run("graph").ok().says("needs 40_a").stdout;
    assert!(drawing.lines().all(|line| line.chars().count() < 50), "{drawing}");
}

#[test]
fn ids_are_escaped() {
    let project = Project::sqlite();
    project.write("migrations/1_a\"] <b>&\\.sql", "SELECT 1;");
    project
        .run("graph --format dot")
        .ok()
        .says(r#""1_a\"] <b>&\\" [label="1_a\"] <b>&amp;\\\npending""#);
    project
        .run("graph --format mermaid")
        .ok()
        .says(r#"n0["1_a#34;#93; #60;b#62;#38;#92;<br>pending"]"#);
}
