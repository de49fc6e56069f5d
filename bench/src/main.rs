//! The program behind `bench/compare`.

use clap::Parser;

// One thread, so that the load takes at most one core from the servers.
/// The floor gets the allocator that KCS has.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    kcs_bench::Arguments::parse().run().await
}
