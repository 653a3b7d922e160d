//! What is left when the pager has no CPU to itself.

use crate::programs::Name;
use crate::system::{at_a_quarter, measure};
use crate::{Options, name_of};
use farmem_bench::{Table, ratio};
use farmem_tests::Run;

pub fn run(options: &Options) {
    let cpus = std::thread::available_parallelism().map_or(1, usize::from);
    let mut table = Table::new([
        "Program",
        "Threads",
        "Hogs",
        "System",
        "s",
        "Against native",
        "Against alone",
    ]);
    for mut program in options.programs(&[Name::Scan, Name::Random]) {
        let mut alone = None;
        for (threads, hogs) in [(1, 0), (2, 0), (1, 1), (1, cpus)] {
            program.threads = threads;
            let _hogs: Vec<_> =
                (0..hogs).map(|_| Run::shell("while :; do :; done").spawn()).collect();
            let cases = at_a_quarter(&program, &options.systems);
            let (native, costs) = measure(&program, &cases, options);
            let alone = alone.get_or_insert_with(|| costs.clone());
            for ((case, cost), alone) in cases.iter().zip(&costs).zip(alone) {
                table.row([
                    name_of(&program.name),
                    threads.to_string(),
                    hogs.to_string(),
                    name_of(&case.system),
                    format!("{:.2}", cost.seconds),
                    ratio(cost.seconds, native.seconds),
                    ratio(cost.seconds, alone.seconds),
                ]);
            }
        }
    }
    println!("{table}");
}
