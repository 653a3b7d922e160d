//! Unmodified programs with a quarter of their memory local.

use crate::programs::Name;
use crate::system::{Cost, System, at_a_quarter, measure};
use crate::{Options, name_of};
use farmem_bench::{Table, geometric_mean, ratio};
use farmem_settings::size;

/// For each program, the cost of a baseline and of each system.
type Comparison = Vec<(Cost, Vec<Cost>)>;

pub fn run(options: &Options) {
    let headings = ["Program", "Local", "System", "s", "Against native", "CPU s", "Pages fetched"];
    let mut table = Table::new(headings.into_iter().chain(["MiB written"]));
    let (mut with_native, mut with_kernel) = (Comparison::new(), Comparison::new());
    for program in options.programs(&Name::UNMODIFIED) {
        let cases = at_a_quarter(&program, &options.systems);
        let (native, costs) = measure(&program, &cases, options);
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
                format!("{:.0}", cost.written_bytes / f64::from(1 << 20)),
            ]);
        }
        let kernel =
            cases.iter().zip(&costs).filter(|(it, _)| System::KERNEL_FILES.contains(&it.system));
        let better = kernel.map(|(_, &cost)| cost).min_by(|a, b| a.seconds.total_cmp(&b.seconds));
        with_kernel.extend(better.map(|kernel| (kernel, costs.clone())));
        with_native.push((native, costs));
    }
    println!("{table}");
    summarize("Against native", &options.systems, &with_native);
    summarize("Against the kernel's better setting", &options.systems, &with_kernel);
}

fn summarize(title: &str, systems: &[System], comparison: &Comparison) {
    if comparison.is_empty() {
        return;
    }
    let mut summary = Table::new([title, "Geometric mean", "Worst", "CPU time"]);
    for (index, system) in systems.iter().enumerate() {
        let ratios = |of: fn(&Cost) -> f64| {
            comparison.iter().map(move |(baseline, costs)| of(&costs[index]) / of(baseline))
        };
        let figures = [
            geometric_mean(ratios(|cost| cost.seconds)),
            ratios(|cost| cost.seconds).fold(0.0, f64::max),
            geometric_mean(ratios(|cost| cost.cpu_seconds)),
        ];
        summary.row([name_of(system)].into_iter().chain(figures.map(|it| ratio(it, 1.0))));
    }
    println!("{summary}");
}
