//! `libfarmem.so`: the runtime, for `LD_PRELOAD`. What it exports comes from `farmem-interpose`.

mod sanitizers;
mod tls;

use farmem_runtime::process::{report, shield};

#[global_allocator]
static ALLOCATOR: farmem_interpose::Allocator = farmem_interpose::Allocator;

#[unsafe(export_name = "farmem_green_v1")]
static GREEN: farmem_green::Green = farmem_green::Green::TABLE;

#[unsafe(export_name = "farmem_waits_v1")]
static WAITS: farmem_green::Waits = farmem_green::Waits::TABLE;

#[used]
#[unsafe(link_section = ".init_array")]
static REPORT_PANICS: extern "C" fn() = report_panics;

/// The pager's threads have no standard error, and must never unwind.
extern "C" fn report_panics() {
    std::panic::set_hook(Box::new(|panic| {
        shield::run(|| {
            report::fatal(format_args!("internal error: {panic}\n  fix: report this as a bug"))
        })
    }));
}
