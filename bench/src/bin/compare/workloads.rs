//! Unmodified programs with a quarter of their memory local.

use crate::programs::Name;
use crate::system::{at_a_quarter, measure};
use crate::{Options, name_of};
use farmem_bench::{Table, geometric_mean, ratio};
use farmem_settings::size;

pub fn run(options: &Options) {
    let headings = ["Program", "Local", "System", "s", "Against native", "CPU s", "Pages fetched"];
    let mut table = Table::new(headings);
    let mut ratios = vec![Vec::new(); options.systems.len()];
    for program in options.programs(&Name::UNMODIFIED) {
        let cases = at_a_quarter(&program, &options.systems);
        let (native, costs) = measure(&program, &cases, options.runs);
        let systems =
            cases.iter().map(|case| (name_of(&case.system), size::display(case.local_bytes)));
        let systems = [("native".into(), "all".into())].into_iter().chain(systems);
        for ((system, local), cost) in systems.zip([&native].into_iter().chain(&costs)) {
            table.row([
                name_of(&program.name),
                local,
                system,
                format!("{:.2}", cost.seconds),
                ratio(cost.seconds, native.seconds),
                format!("{:.2}", cost.cpu_seconds),
                format!("{:.0}", cost.pages_fetched),
            ]);
        }
        for (ratios, cost) in ratios.iter_mut().zip(costs) {
            ratios.push((cost.seconds / native.seconds, cost.cpu_seconds / native.cpu_seconds));
        }
    }

    let mut summary = Table::new(["Against native", "Geometric mean", "Worst", "CPU time"]);
    for (system, ratios) in options.systems.iter().zip(ratios).filter(|(_, it)| !it.is_empty()) {
        let (times, cpu_times): (Vec<_>, Vec<_>) = ratios.into_iter().unzip();
        let worst = times.iter().copied().fold(0.0, f64::max);
        let figures = [geometric_mean(times), worst, geometric_mean(cpu_times)];
        summary.row([name_of(system)].into_iter().chain(figures.map(|it| ratio(it, 1.0))));
    }
    println!("{table}\n{summary}");
}
