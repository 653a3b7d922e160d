use crate::machine::*;
use farmem_tape::*;

fn summary(recording: &Recording, budget_pages: usize, eviction: Eviction) -> PlanSummary {
    let options = PlanOptions { eviction, ..PlanOptions::new((budget_pages * PAGE_BYTES) as u64) };
    recording.plan_with(&options).1
}

/// Belady's algorithm as the textbooks give it.
fn optimal_misses(pages: &[usize], capacity: usize) -> u64 {
    let (mut local, mut misses) = (Vec::new(), 0);
    for (now, page) in pages.iter().enumerate() {
        if local.contains(page) {
            continue;
        }
        misses += 1;
        if local.len() == capacity {
            let wait =
                |page| pages[now..].iter().position(|&next| next == page).unwrap_or(usize::MAX);
            local.swap_remove((0..capacity).max_by_key(|&index| wait(local[index])).unwrap());
        }
        local.push(*page);
    }
    misses
}

#[test]
fn min_misses_as_little_as_the_textbook_algorithm() {
    // No page comes twice within 64 touches, so that every microset has one page.
    let pages: Vec<_> =
        scattered(1, 3, 3000).iter().enumerate().map(|(i, n)| i % 70 * 3 + n).collect();
    let recording = Recording::new(&on_main(pages.clone()), 1);
    // 81 of 121 pages are planned, and one of those is fetched ahead.
    let pace = Pace { batch_pages: 1, lookahead_pages: 0 };
    let (_, plan) = recording.plan_with(&PlanOptions { pace, ..PlanOptions::new(121 * 4096) });
    assert_eq!(plan.fetches + plan.first_touches, optimal_misses(&pages, 80));
}

#[test]
fn min_keeps_part_of_a_loop_that_lru_loses_whole() {
    let recording = Recording::new(&on_main((0..40_000).map(|i| i % 10_000)), 256);
    let lru = summary(&recording, 6000, Eviction::Lru);
    assert_eq!((lru.first_touches, lru.fetches), (10_000, 30_000));
    assert!(summary(&recording, 6000, Eviction::Min).fetches < 20_000);
    assert_eq!(summary(&recording, 20_000, Eviction::Min).fetches, 0);
}

#[test]
fn a_budget_below_the_microset_is_reported() {
    let recording = Recording::new(&on_main((0..8000).map(|i| i % 4000)), 1024);
    assert!(
        summary(&recording, 1024, Eviction::Min).cramped_pages.is_some_and(|pages| pages < 1024)
    );
    assert_eq!(summary(&recording, 3000, Eviction::Min).cramped_pages, None);
}

#[test]
fn an_instruction_that_spans_pages_fits_in_the_smallest_microset() {
    let recording = Recording::new(&on_main([1, 2, 3].repeat(1000)), 1);
    let last = recording.trace.microsets().last().unwrap().unwrap().1;
    assert_eq!((last.len(), recording.trace.accesses()), (3, 5));
}

#[test]
fn a_plan_that_was_cut_short_does_not_hinder_the_next_with_its_process_id() {
    let (recording, directory) =
        (Recording::new(&on_main(0..300), 16), tempfile::tempdir().unwrap());
    let (options, output) = (PlanOptions::new(8 << 20), directory.path().join("tape"));
    let cut_short = || plan(&recording.trace, &options, &output, |_, _| panic!("killed"));
    assert!(std::panic::catch_unwind(cut_short).is_err());
    assert_eq!(plan(&recording.trace, &options, &output, |_, _| ()).unwrap().first_touches, 300);
}
