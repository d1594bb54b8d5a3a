//! Applying and rolling back.

use crate::support::{Project, snapshot};

#[test]
fn up_applies_what_is_pending_once() {
    let project = Project::sqlite().with_tables(&["1_people", "2_pets"]);
    snapshot!(project.run("up"), @r"
    applied 1_people ([TOOK])
    applied 2_pets ([TOOK])
    2 operations applied
    --- exit 0
    ");
    project.run("up").ok().says("nothing to apply");
    assert_eq!(project.tables("app.db"), ["people", "pets"]);
}
