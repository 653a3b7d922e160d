//! The promises of [`crate::Store`] and [`crate::Lane`], as checks that every transport passes.

mod churn;
mod client;

pub use churn::{Churn, fill};
pub use client::{Client, Pages};

use crate::{Connection, Heir, LaneKind, Op, Options, Prepared, Result, SlabId, Slot, Store};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};

type Check = fn(&dyn Store, &mut Client) -> Result<()>;

const CHECKS: [(&str, Check); 9] = [
    ("runs of every size", runs_of_every_size),
    ("many requests in flight", many_requests_in_flight),
    ("lanes on several threads", lanes_on_several_threads),
    ("slab numbers are reused", slab_numbers_are_reused),
    ("bad requests fail alone", bad_requests_fail_alone),
    ("unwanted reads are harmless", unwanted_reads_are_harmless),
    ("a fork keeps what its parent releases", fork_keeps_what_its_parent_releases),
    ("a parent keeps what its fork releases", parent_keeps_what_its_fork_releases),
    ("pages of every kind, rewritten and discarded", churn::pages_of_every_kind),
];

/// Runs every check on a new store, which must have room for 32 MiB. Panics if one fails.
pub fn run(options: &Options) {
    run_prepared(&options.prepare().unwrap_or_else(|error| panic!("{error}")));
}

/// The same for a store that may have tiers.
pub fn run_prepared(prepared: &Prepared) {
    prepared.check().unwrap_or_else(|error| panic!("{error}"));
    for (name, check) in CHECKS {
        let Connection { store, lane } =
            prepared.connect().unwrap_or_else(|error| panic!("{error}"));
        check(&*store, &mut Client(lane)).unwrap_or_else(|error| panic!("{name}: {error}"));
    }
}

/// Checks [`Store::prepare_share`]. Panics if that fails.
pub fn run_shared(options: &Options) {
    let check = || {
        let Connection { store, lane } = crate::connect(options)?;
        let mut parent = Client(lane);
        let child = Child::fork(store.prepare_share()?, |_, child| {
            child.expect_slab(5, 1)?;
            child.write(slot(5, 9), 3, 2)
        });
        parent.add_slab(5, 1)?;
        child.run(&mut parent)?;
        parent.expect(slot(5, 9), 3, 2)?;
        parent.expect(slot(5, 12), 200, 1)
    };
    check().unwrap_or_else(|error| panic!("sharing: {error}"));
}

/// Slot `index` of slab number `slab`.
pub fn slot(slab: u32, index: u32) -> Slot {
    Slot::new(SlabId(slab), index)
}

/// A forked process that waits for the word to use the store that it inherited.
pub struct Child {
    pid: libc::pid_t,
    start: UnixStream,
}

impl Child {
    /// Forks. The child runs `work` once [`Child::run`] is called.
    pub fn fork(
        heir: Box<dyn Heir>,
        work: impl FnOnce(&dyn Store, &mut Client) -> Result<()>,
    ) -> Self {
        let (start, mut started) = UnixStream::pair().expect("no socket pair");
        // SAFETY: the child leaves through `_exit`, and so never drops what is the parent's.
        let pid = unsafe { libc::fork() };
        assert!(pid >= 0, "cannot fork");
        if pid > 0 {
            return Self { pid, start };
        }
        drop(start);
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            let Connection { store, lane } = heir.inherit()?;
            let mut client = Client(lane);
            started.set_nonblocking(true).expect("no socket pair");
            client.until("the parent gives the word", || started.read(&mut [0]).is_ok())?;
            work(&*store, &mut client)
        }));
        if let Ok(Err(error)) = &outcome {
            crate::descriptors::write_standard_error(&format!("in the child: {error}\n"));
        }
        // SAFETY: ends this process only.
        unsafe { libc::_exit(i32::from(!matches!(outcome, Ok(Ok(()))))) }
    }

    /// Lets the child work, and keeps `parent` polled until it has succeeded.
    pub fn run(mut self, parent: &mut Client) -> Result<()> {
        // A child that has failed already shows that in its status.
        let _ = self.start.write_all(&[1]);
        let mut status = 0;
        // SAFETY: `status` is valid for the write.
        let ended = || unsafe { libc::waitpid(self.pid, &raw mut status, libc::WNOHANG) } != 0;
        parent.until("the child ends", ended)?;
        assert_eq!(status, 0, "the child failed");
        Ok(())
    }
}

fn runs_of_every_size(_: &dyn Store, client: &mut Client) -> Result<()> {
    client.add_slab(0, 1)?;
    client.add_slab(70_000, 1)?;
    for (index, pages) in [(0, 1), (1, 2), (100, 256), (400, 17), (1023, 1)] {
        client.write(slot(0, index), pages, 2)?;
        client.expect(slot(0, index), pages, 2)?;
    }
    client.expect(slot(0, 3), 97, 1)?;
    client.expect(slot(0, 356), 44, 1)?;
    client.expect_slab(70_000, 1)
}

fn many_requests_in_flight(_: &dyn Store, client: &mut Client) -> Result<()> {
    let places = || (0..300).map(|tag| (tag, slot(tag % 3, tag / 3 * 10), tag % 10 + 1));
    (0..3).try_for_each(|slab| client.0.allocate(SlabId(slab)))?;
    for op in [Op::Write, Op::Read] {
        let version = u64::from(op == Op::Write);
        let mut buffers: Vec<_> =
            places().map(|(_, at, pages)| Pages::of(at, pages, version)).collect();
        for ((tag, first, _), buffer) in places().zip(&buffers) {
            // SAFETY: the buffers outlive the wait.
            unsafe { client.0.submit(buffer.request(tag.into(), op, first)) };
        }
        let done = client.finish(buffers.len()).unwrap_or_else(|error| panic!("{error}"));
        let mut tags =
            done.into_iter().map(|it| it.result.map(|()| it.tag)).collect::<Result<Vec<_>>>()?;
        tags.sort_unstable();
        assert!(tags.into_iter().eq(0..300), "each request completes once");
        for ((_, first, pages), buffer) in places().zip(&mut buffers).filter(|_| op == Op::Read) {
            assert!((0..pages).all(|index| buffer.holds(index, Slot(first.0 + index), 1)));
        }
    }
    Ok(())
}

fn lanes_on_several_threads(store: &dyn Store, client: &mut Client) -> Result<()> {
    client.add_slab(0, 1)?;
    let work = |slab: u32| {
        let kind = if slab.is_multiple_of(2) { LaneKind::Demand } else { LaneKind::Bulk };
        let mut client = Client(store.open_lane(kind)?);
        client.0.allocate(SlabId(slab))?;
        (0..20).try_for_each(|round| {
            client.write(slot(slab, 0), 8, round)?;
            client.expect(slot(slab, 0), 8, round)?;
            client.expect(slot(0, slab), 2, 1)
        })
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (1..5).map(|slab| scope.spawn(move || work(slab))).collect();
        client.until("the threads end", || threads.iter().all(|it| it.is_finished()))?;
        threads.into_iter().try_for_each(|thread| thread.join().expect("a thread failed"))
    })?;
    (1..5).try_for_each(|slab| client.expect(slot(slab, 0), 8, 19))
}

fn slab_numbers_are_reused(store: &dyn Store, client: &mut Client) -> Result<()> {
    let mut other = Client(store.open_lane(LaneKind::Demand)?);
    for round in 0..40 {
        let [writer, reader] =
            if round % 2 == 0 { [&mut *client, &mut other] } else { [&mut other, &mut *client] };
        writer.0.allocate(SlabId(3))?;
        writer.write(slot(3, 5), 4, round)?;
        reader.expect(slot(3, 5), 4, round)?;
        writer.0.release(SlabId(3));
    }
    Ok(())
}

fn bad_requests_fail_alone(_: &dyn Store, client: &mut Client) -> Result<()> {
    client.add_slab(0, 1)?;
    assert!(client.0.allocate(SlabId(0)).is_err(), "a number in use");
    assert!(client.0.allocate(SlabId(crate::MAX_SLABS)).is_err(), "a number out of range");
    for (first, pages) in [(slot(1, 0), 1), (slot(0, 1020), 5), (slot(0, 0), 257)] {
        for op in [Op::Read, Op::Write] {
            assert!(client.transfer(op, first, Pages::new(pages)).is_err(), "{pages} at {first:?}");
        }
    }
    client.expect_slab(0, 1)
}

fn unwanted_reads_are_harmless(store: &dyn Store, client: &mut Client) -> Result<()> {
    let mut slow = Client(store.open_lane(LaneKind::Demand)?);
    for flushed in [false, true] {
        client.add_slab(0, 1)?;
        client.add_slab(1, 1)?;
        let (mut partly, wholly, mut done) = (Pages::new(3), Pages::new(3), Vec::new());
        // SAFETY: the buffers outlive the wait.
        unsafe {
            slow.0.submit(partly.request(0, Op::Read, slot(0, 0)));
            slow.0.submit(wholly.request(1, Op::Read, slot(1, 0)));
        }
        if flushed {
            slow.0.poll(&mut done)?;
        }
        client.write(slot(0, 1), 1, 2)?;
        client.0.release(SlabId(1));
        client.add_slab(1, 3)?;
        done.extend(slow.finish(2 - done.len())?);
        done.into_iter().filter(|it| it.tag == 0).try_for_each(|it| it.result)?;
        assert!(partly.holds(0, slot(0, 0), 1) && partly.holds(2, slot(0, 2), 1));
        slow.expect(slot(0, 1), 1, 2)?;
        slow.expect_slab(1, 3)?;
        (0..2).for_each(|slab| client.0.release(SlabId(slab)));
    }
    Ok(())
}

fn fork_keeps_what_its_parent_releases(store: &dyn Store, parent: &mut Client) -> Result<()> {
    parent.add_slab(0, 1)?;
    let child = Child::fork(store.prepare_fork()?, |store, child| {
        child.add_slab(1, 5)?;
        let grandchild = Child::fork(store.prepare_fork()?, |store, _| {
            let mut lane = Client(store.open_lane(LaneKind::Demand)?);
            lane.expect_slab(0, 1)?;
            lane.expect_slab(1, 5)
        });
        child.expect_slab(0, 1)?;
        (0..2).for_each(|slab| child.0.release(SlabId(slab)));
        child.add_slab(0, 6)?;
        grandchild.run(child)
    });
    parent.0.release(SlabId(0));
    (0..2).try_for_each(|slab| parent.add_slab(slab, 2))?;
    child.run(parent)?;
    (0..2).try_for_each(|slab| parent.expect_slab(slab, 2))
}

fn parent_keeps_what_its_fork_releases(store: &dyn Store, parent: &mut Client) -> Result<()> {
    parent.add_slab(0, 1)?;
    drop(store.prepare_fork()?);
    let child = Child::fork(store.prepare_fork()?, |_, child| {
        child.0.release(SlabId(0));
        child.add_slab(0, 2)?;
        child.expect_slab(0, 2)
    });
    child.run(parent)?;
    parent.expect_slab(0, 1)
}
