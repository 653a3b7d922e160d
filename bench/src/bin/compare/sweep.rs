//! Time against local memory, for each way that a program can run.

use crate::plot::{self, Curve, Panel};
use crate::programs::{Name, Program};
use crate::system::{Case, System, measure};
use crate::{Options, name_of};
use clap::ValueEnum;
use farmem_bench::{Table, ratio};
use farmem_tests::{Run, binary};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Mode {
    Unhinted,
    Hinted,
    Taped,
}

pub fn run(options: &Options) {
    let points = options.local.iter().map(|percent| format!("{percent}%"));
    let mut table = Table::new(["Against native".into()].into_iter().chain(points));
    let panels: Vec<_> =
        options.programs(Name::value_variants()).map(|program| panel(&program, options)).collect();
    for panel in &panels {
        for curve in &panel.curves {
            let cells = curve.points.iter().map(|&(_, slowdown)| ratio(slowdown, 1.0));
            table.row([format!("{}, {}", panel.title, curve.label())].into_iter().chain(cells));
        }
    }
    println!("{table}");
    plot::draw(&options.plot, &panels).expect("the plot can be written");
    println!("![Time against local memory]({})\n", options.plot.display());
}

fn applies(mode: Mode, system: System, name: Name) -> bool {
    match mode {
        Mode::Unhinted => true,
        Mode::Hinted => system.is_farmem() && name.has_hints(),
        Mode::Taped => system.is_farmem() && name.is_oblivious(),
    }
}

fn panel(program: &Program, options: &Options) -> Panel {
    let modes = |system| Mode::value_variants().iter().map(move |&mode| (system, mode));
    let variants = options.systems.iter().copied().flat_map(modes);
    let variants: Vec<_> =
        variants.filter(|&(system, mode)| applies(mode, system, program.name)).collect();
    if variants.iter().any(|&(_, mode)| mode == Mode::Taped) {
        make_tapes(program, &options.local);
    }
    let case = |(system, mode): (System, Mode), percent: u8| {
        let run = program.command(mode == Mode::Hinted);
        let run = if mode == Mode::Taped { run.flags(["--tape", &tape(percent)]) } else { run };
        Case { system, local_bytes: program.budget_bytes(percent), run }
    };
    let at_each_point = |&variant| options.local.iter().map(move |&percent| case(variant, percent));
    let cases: Vec<_> = variants.iter().flat_map(at_each_point).collect();
    let (native, costs) = measure(program, &cases, options);
    let curves = variants.iter().zip(costs.chunks(options.local.len())).map(|(variant, costs)| {
        let slowdowns = costs.iter().map(|cost| cost.seconds / native.seconds);
        let points = options.local.iter().copied().zip(slowdowns).collect();
        Curve { system: variant.0, mode: variant.1, points }
    });
    Panel { title: name_of(&program.name), curves: curves.collect() }
}

fn tape(percent: u8) -> String {
    format!("tape-{percent}")
}

fn make_tapes(program: &Program, percents: &[u8]) {
    let farmem = binary("farmem");
    let record = program.command(false).wrapped_in(["tape", "record", "-o", "trace", "--"]);
    program.finish(&record.wrapped_in([&farmem]));
    for &percent in percents {
        let local = program.budget_bytes(percent).to_string();
        let plan = ["tape", "plan", "trace", "--local", &local, "-o", &tape(percent)];
        Run::new(&farmem).args(plan).dir(&program.files).output().assert_success();
    }
}
