//! What the compressed tier makes of a memory image: the RAM that it takes, and the time a page.

use clap::Parser;
use farmem_bench::{Table, seconds};
use farmem_store::conformance::{Client, Pages, slot};
use farmem_store::{Compression, Connection, Op, Options, PAGE_BYTES, SLAB_SLOTS, SlabId, Tiers};
use std::path::PathBuf;

const RUN_PAGES: u32 = 64;
const RUN_BYTES: usize = RUN_PAGES as usize * PAGE_BYTES;

/// Stores files in the compressed tier with each method, and prints Markdown
#[derive(Parser)]
struct Arguments {
    /// Memory images, such as parts of core dumps
    #[arg(required = true)]
    images: Vec<PathBuf>,
}

/// The KiB of RAM, tables included, and the microseconds to store a page and to load one.
fn measure(image: &[u8], compression: Compression) -> farmem_store::Result<[String; 3]> {
    let mut tiers = Tiers::new(4 * image.len());
    tiers.compression = compression;
    let Connection { store, lane } = Options::default().prepare()?.with_tiers(tiers).connect()?;
    let mut client = Client(lane);
    let runs = || (0..).step_by(RUN_PAGES as usize).zip(image.chunks_exact(RUN_BYTES));
    let (mut buffer, mut times) = (Some(Pages::new(RUN_PAGES)), [0.0; 2]);
    for (op, time) in [Op::Write, Op::Read].into_iter().zip(&mut times) {
        for (at, run) in runs() {
            let mut pages = buffer.take().expect("it came back");
            let expected = || (0..).zip(run.chunks(PAGE_BYTES));
            if op == Op::Write {
                expected().for_each(|(index, page)| pages.page(index).copy_from_slice(page));
                if at % SLAB_SLOTS == 0 {
                    client.0.allocate(SlabId(at / SLAB_SLOTS))?;
                }
            }
            let first = slot(at / SLAB_SLOTS, at % SLAB_SLOTS);
            *time += seconds(|| buffer = client.transfer(op, first, pages).ok());
            let pages = buffer.as_mut().expect("the transfer failed");
            assert!(op == Op::Write || expected().all(|(index, page)| pages.page(index) == page));
        }
    }
    let pages = runs().count() as f64 * f64::from(RUN_PAGES);
    let [write, read] = times.map(|time| format!("{:.1}", time * 1e6 / pages));
    Ok([(store.local_bytes() >> 10).to_string(), write, read])
}

fn main() {
    let mut table = Table::new(["Image", "KiB", "Method", "KiB held", "Store µs", "Load µs"]);
    for path in Arguments::parse().images {
        let image = std::fs::read(&path).unwrap_or_else(|it| panic!("{}: {it}", path.display()));
        for method in [Compression::Lz4, Compression::Zstd, Compression::Auto] {
            let figures = measure(&image, method).unwrap_or_else(|error| panic!("{error}"));
            let name = path.file_name().unwrap_or_default().display().to_string();
            let about = [name, (image.len() >> 10).to_string(), format!("{method:?}")];
            table.row(about.into_iter().chain(figures));
        }
    }
    println!("{table}");
}
