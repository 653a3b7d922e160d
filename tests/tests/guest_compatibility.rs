//! The core of the suite on the oldest kernel supported, and on the first long-term one with MOVE.

use farmem_tests::{Run, binary, c_program, repository};

/// Emulation is slow, so these are the cases that depend most on the kernel's version.
const CASES: [(&str, &str); 10] = [
    ("system_calls", "read_into_clean_and_untouched_pages"),
    (
        "discard",
        "dont_need map_over advice_across_a_hole_applies_and_fails refused_calls_discard_nothing",
    ),
    (
        "fork",
        "writes_to_clean_pages_count_on_both_sides pages_shared_with_a_live_child_are_evicted wipe_on_fork",
    ),
    ("spawn", "daemon inline_fork_is_right_or_dies"),
    (
        "remap",
        "grow_by_moving move_and_leave_the_source_mapped neighbours_merge_into_one_mapping pieces_beside_unmanaged_memory_grow_by_moving moving_into_a_hole_fetches_nothing_despite_threads",
    ),
    (
        "protect",
        "read_only_pages_go_far_and_stay_read_only far_code_runs protections_alternate_page_by_page",
    ),
    ("own_memory", "closed_pages"),
    ("own_userfaultfd", "an_unregistered_range_pages_again"),
    ("locking", "lock_far_pages_and_unlock_them"),
    ("pinned", "fixed_buffers_across_a_fork spliced_pages_are_not_recycled"),
];

/// With more CPUs than the usual machine has, as many handlers run at once.
const MANY_CPUS: usize = 8;

/// The commands for a guest with many CPUs. Each handler needs 4 MiB of the budget.
fn concurrency_commands(paged: &str, quoted: impl Fn(&'static str) -> String) -> Vec<String> {
    let roomy = paged.replace("4M", "32M");
    let races = "each_page_is_fetched_once first_touches_and_writes_collide";
    let mut commands = vec![
        format!("[ $(nproc) = {MANY_CPUS} ] && echo ok"),
        format!("{roomy} {} 48 16 400", quoted("counters")),
    ];
    commands.extend(races.split(' ').map(|name| format!("{paged} {} {name}", quoted("races"))));
    commands
}

fn core_passes_on(kernel: &str, cpus: usize) {
    let quoted = |name| format!("'{}'", c_program(name).display());
    let paged = format!("'{}' run --local 4M --", binary("farmem").display());
    let model = format!("{} 2 200", quoted("model"));
    let mut commands = vec![
        format!("{paged} {} 8 4 300", quoted("counters")),
        format!("cmp <({model}) <({paged} {model}) && echo ok"),
    ];
    for (program, names) in CASES {
        commands.extend(names.split(' ').map(|name| format!("{paged} {} {name}", quoted(program))));
    }
    if cpus == MANY_CPUS {
        commands.extend(concurrency_commands(&paged, quoted));
    }
    let unpaged_at_first = paged.replace("4M", "12M");
    let huge = "fixed_buffers_in_a_huge_page_with_small_entries_from_before_paging";
    let beyond_ram = format!("{paged} {} one_mapping", quoted("beyond_ram"));
    commands.extend([
        format!("{unpaged_at_first} {} {huge}", quoted("pinned")),
        // These come last, since they change the whole guest.
        format!("echo 2 >/proc/sys/vm/overcommit_memory; {beyond_ram} 2>&1 | grep -q vm.overcommit_kbytes && echo ok"),
        format!("echo 20000000 >/proc/sys/vm/overcommit_kbytes; {beyond_ram}"),
    ]);
    let check = |command: &String| format!("echo \"$({{ {command}; }} 2>&1): {command}\"\n");
    let script = format!("cd \"$TMPDIR\"\n{}", commands.iter().map(check).collect::<String>());
    let guest = Run::new(repository().join("scripts/in-guest")).args([
        "--cpus",
        &cpus.to_string(),
        kernel,
        &script,
    ]);
    let outcome = guest.limit_s(900).output();
    let passed =
        outcome.assert_success().text().lines().filter(|line| line.starts_with("ok: ")).count();
    assert_eq!(passed, commands.len(), "{}", outcome.text());
}

#[test]
fn linux_6_1() {
    core_passes_on("6.1", 2);
}

#[test]
fn linux_6_12() {
    core_passes_on("6.12", MANY_CPUS);
}
