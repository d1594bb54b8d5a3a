//! Gives each article a link, made from its title.

use dunlin::targets::PostgresStep;
use dunlin::{BoxError, Op, Step};

use super::App;

pub(crate) fn operation(op: Op<App>) -> Op<App> {
    op.atomic().up(fill_links).nothing_to_undo()
}

async fn fill_links(step: &mut Step<App>) -> Result<(), BoxError> {
    let articles: Vec<(i32, String)> =
        sqlx::query_as("SELECT id, title FROM articles").fetch_all(step.postgres()?).await?;
    for (id, title) in articles {
        let words = title.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
        let slug = words.collect::<Vec<_>>().join("-").to_lowercase();
        let link = format!("{}/{slug}", step.context().site);
        let update = sqlx::query("UPDATE articles SET link = $1 WHERE id = $2").bind(link).bind(id);
        update.execute(step.postgres()?).await?;
    }
    Ok(())
}
