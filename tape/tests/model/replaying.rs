use crate::machine::*;
use farmem_tape::Thread;

const PAGES: usize = 15_000;
const BUDGET: usize = 3000;

fn random_program() -> Vec<Touch> {
    on_main((0..PAGES).chain(scattered(1, PAGES, 60_000)))
}

fn run(recorded: &[Touch], replayed: &[Touch]) -> Counts {
    replay(Recording::new(recorded, 256).plan(BUDGET), BUDGET, replayed)
}

#[test]
fn a_faithful_run_never_blocks_and_fetches_no_more_than_planned() {
    let touches = random_program();
    let recording = Recording::new(&touches, 256);
    let (_, plan) = recording.plan_with(&farmem_tape::PlanOptions::new(BUDGET as u64 * 4096));
    let counts = replay(recording.plan(BUDGET), BUDGET, &touches);
    assert_eq!((counts.blocking, counts.lost, counts.unannounced_writes), (0, 0, 0), "{counts:?}");
    assert!(counts.fetched > 10_000 && counts.fetched as u64 <= plan.fetches, "{counts:?}");
    assert!(counts.faults < touches.len() / 100, "{counts:?}");
}

#[test]
fn a_tape_serves_any_larger_budget() {
    let touches = random_program();
    let recording = Recording::new(&touches, 256);
    let runs =
        [3000, 6000, 12_000, 20_000].map(|pages| replay(recording.plan(BUDGET), pages, &touches));
    assert!(runs.iter().all(|run| run.blocking == 0 && run.lost == 0), "{runs:?}");
    assert!(runs.is_sorted_by(|small, large| small.fetched > large.fetched), "{runs:?}");
}

#[test]
fn a_program_that_skips_ahead_is_found() {
    let touches = random_program();
    let counts = run(&touches, &[&touches[..25_000], &touches[55_000..]].concat());
    // What the plan had kept from the skipped part is missing, once.
    assert!(counts.found == 1 && counts.blocking < BUDGET, "{counts:?}");
}

#[test]
fn a_program_that_goes_back_is_found() {
    let touches = random_program();
    let counts = run(&touches, &[&touches[..], &touches[20_000..]].concat());
    assert!(counts.found == 1 && counts.blocking < BUDGET, "{counts:?}");
}

#[test]
fn a_detour_is_lost_and_then_found() {
    let touches = random_program();
    let detour = on_main(20_000..20_200);
    let counts = run(&touches, &[&touches[..30_000], &detour, &touches[30_000..]].concat());
    assert!((counts.lost, counts.found) == (1, 1) && counts.blocking < 300, "{counts:?}");
}

#[test]
fn a_detour_that_pushes_out_kept_pages_leads_to_no_wrong_place() {
    let (fill, detour) = (on_main(0..PAGES), on_main(20_000..20_700));
    let reads =
        on_main((0..2 * PAGES).map(|index| index % (PAGES / 4) * 4 + index % PAGES / (PAGES / 4)));
    let counts = run(&[&fill[..], &reads].concat(), &[&fill[..], &detour, &reads].concat());
    assert!((counts.lost, counts.found) == (1, 1) && counts.blocking < 700, "{counts:?}");
    assert!(counts.fetched < 2 * PAGES, "{counts:?}");
}

#[test]
fn pages_that_are_never_touched_cost_no_place() {
    let touches = random_program();
    let fewer: Vec<_> = touches.iter().copied().filter(|(_, page)| page % 10 != 0).collect();
    let counts = run(&touches, &fewer);
    assert!(counts.lost == 0 && counts.blocking < 20, "{counts:?}");
}

#[test]
fn an_unrelated_run_fetches_little_in_vain() {
    let other = on_main((0..PAGES).chain(scattered(2, PAGES, 60_000)));
    let counts = run(&random_program(), &other);
    assert!(counts.lost > 0 && counts.fetched < counts.blocking * 11 / 10, "{counts:?}");
}

/// Two threads take turns of `turns` touches. Every fourth touch is of a page that both use.
fn two_threads(turns: [usize; 2]) -> Vec<Touch> {
    let mut threads = [0, 1].map(|number: u32| {
        let own = 10_000 * (number as usize + 1);
        (0..32_000).map(move |i| (Thread(number), if i % 4 == 0 { 0 } else { own } + i % 8000))
    });
    let mut touches = Vec::new();
    while touches.len() < 64_000 {
        for (thread, turn) in threads.iter_mut().zip(turns) {
            touches.extend(thread.take(turn));
        }
    }
    touches
}

#[test]
fn threads_keep_their_places_in_any_interleaving() {
    let recording = Recording::new(&two_threads([200, 200]), 256);
    for turns in [[1, 1], [7, 3], [300, 1000], [32_000, 32_000]] {
        let counts = replay(recording.plan(BUDGET), BUDGET, &two_threads(turns));
        assert!(counts.lost == 0 && counts.blocking < 10, "{turns:?}: {counts:?}");
        assert!(counts.fetched > 20_000, "{turns:?}: {counts:?}");
    }
}
