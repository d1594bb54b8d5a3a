//! Times checking, ordering and planning large sets of operations: `cargo bench --bench plan`.

#![allow(clippy::print_stdout, reason = "a benchmark reports on standard output")]

use std::time::Instant;

use dunlin::stores::MemoryStore;
use dunlin::{Error, Migrator, Operations, Up, op};

const ROUNDS: usize = 5;

/// Each operation depends on two earlier ones, and they are given in reverse.
fn operations(count: usize) -> Operations {
    let id = |number: usize| format!("{number:06}_operation");
    let operation = |number: usize| match number {
        0 => op(id(0)),
        _ => op(id(number)).depends(id(number / 2)).depends(id(number * 7 / 8)),
    };
    (0..count).rev().map(|number| operation(number).up(async |_| Ok(()))).collect()
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    for count in [1_000, 10_000, 100_000] {
        let mut times = Vec::new();
        for _ in 0..ROUNDS {
            let operations = operations(count);
            let began = Instant::now();
            let migrator = Migrator::builder(MemoryStore::new()).operations(operations).build()?;
            let plan = migrator.plan(Up::all()).await?;
            times.push(began.elapsed());
            assert_eq!(plan.steps().len(), count);
        }
        times.sort();
        println!("{count:>7} operations: median {:.1?} of {ROUNDS}", times[ROUNDS / 2]);
    }
    Ok(())
}
