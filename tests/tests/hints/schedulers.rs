//! Rust hints under `may` and tokio. Each test starts itself again under farmem.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use farmem_hints::{hint_fault, hint_fault_async, statistic};
use farmem_tests::{Counter, Memserver, Run};

const WORDS: usize = 2 << 20;
const TASKS: usize = 16;
const READS: usize = 200;

static IN_HINT: AtomicUsize = AtomicUsize::new(0);
static MOST_IN_HINT: AtomicUsize = AtomicUsize::new(0);

/// Runs `body` on a table of four budgets, and checks that its misses overlapped.
fn assert_misses_overlap(body: impl FnOnce(&'static [usize])) {
    if statistic(c"faults_hinted").is_some() {
        body(Vec::from_iter(0..WORDS).leak());
        assert!(MOST_IN_HINT.load(Relaxed) >= TASKS / 4, "{MOST_IN_HINT:?} misses overlapped");
        return;
    }
    let server = Memserver::start("1G");
    let this_test = std::thread::current().name().expect("a test has a name").to_owned();
    let run = Run::new(std::env::current_exe().expect("a path")).args(["--exact", &this_test]);
    let outcome = run.local("4M").server(server.url()).output();
    assert!(outcome.assert_paged().stat(Counter::FaultsHinted) > (TASKS * READS / 2) as u64);
}

fn rows_of(task: usize) -> impl Iterator<Item = usize> {
    (0..READS).map(move |read| (read * TASKS + task) * 1_000_003 % WORDS)
}

fn enter_hint() {
    MOST_IN_HINT.fetch_max(IN_HINT.fetch_add(1, Relaxed) + 1, Relaxed);
}

async fn read_rows(table: &[usize], task: usize) {
    for row in rows_of(task) {
        enter_hint();
        hint_fault_async!(&table[row]).await;
        IN_HINT.fetch_sub(1, Relaxed);
        assert_eq!(table[row], row);
    }
}

fn run_tasks(mut builder: tokio::runtime::Builder, table: &'static [usize]) {
    builder.build().expect("a runtime").block_on(async {
        for task in Vec::from_iter((0..TASKS).map(|task| tokio::spawn(read_rows(table, task)))) {
            task.await.expect("the task read what was written");
        }
    });
}

#[test]
fn tokio_on_one_thread() {
    assert_misses_overlap(|table| run_tasks(tokio::runtime::Builder::new_current_thread(), table));
}

#[test]
fn tokio_with_work_stealing() {
    assert_misses_overlap(|table| run_tasks(tokio::runtime::Builder::new_multi_thread(), table));
}

#[test]
fn dropped_futures_leave_no_page_locked() {
    assert_misses_overlap(|table| {
        let mut context = std::task::Context::from_waker(std::task::Waker::noop());
        for row in (0..TASKS).flat_map(rows_of) {
            if std::pin::pin!(hint_fault_async!(&table[row])).poll(&mut context).is_pending() {
                enter_hint();
            }
        }
        assert!(table.iter().copied().eq(0..WORDS));
    });
}

#[test]
fn may_with_its_default_stacks() {
    assert_misses_overlap(|table| {
        may::config().set_workers(2).set_pool_capacity(TASKS);
        let started = &*Box::leak(Box::new(may::sync::Barrier::new(TASKS)));
        let read = move |task| {
            started.wait();
            for row in rows_of(task) {
                enter_hint();
                hint_fault!(&table[row]);
                IN_HINT.fetch_sub(1, Relaxed);
                assert_eq!(table[row], row);
            }
        };
        // SAFETY: the coroutines use no thread-local storage, and little stack.
        let spawn = |task| unsafe { may::coroutine::spawn(move || read(task)) };
        for coroutine in Vec::from_iter((0..TASKS).map(spawn)) {
            coroutine.join().expect("the coroutine read what was written");
        }
    });
}
