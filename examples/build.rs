//! Embeds the operations of the `service` example.

fn main() {
    dunlin::sources::embed("examples/service/migrations");
}
