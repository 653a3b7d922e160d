use crate::{LONG, encode, over_tcp, prefetched, receive, signal_sidecar};
use farmem_sidecar::parser::{Found, Memcached, Operation, RequestParser, Resp, Unparsable};
use farmem_sidecar::{FarMemory, MAX_KEY_BYTES, Region, Sidecar};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// Flushes the items `a` to `z`, each a page from the next, with its key twice as its value.
fn flush_alphabet(far: &FarMemory) -> Region {
    let region = far.allocate(1 << 20).unwrap();
    for key in b'a'..=b'z' {
        far.write_item(&[key], region.at(u64::from(key - b'a') * 4096), &[key, key]).unwrap();
    }
    region
}

fn keys_in_zone(far: &FarMemory) -> String {
    let is_there = |&key: &u8| prefetched(far, &[key]).inspect(|it| assert_eq!(*it, [key, key]));
    (b'a'..=b'z').filter(|key| is_there(key).is_some()).map(char::from).collect()
}

#[test]
fn exactly_the_requested_misses_are_prefetched_once() {
    let (_server, far) = over_tcp(Sidecar::new(Resp::default));
    let region = flush_alphabet(&far);
    far.read_item(b"c", region.at(2 * 4096), 2).unwrap();
    far.mirror(2, b"GET a\r\nGE");
    receive(&far, 1, b"MGET a b a c unknown\r\nSET d 1\r\nGET d\r\nDEL e\r\n");
    receive(&far, 2, b"T f\r\nGET b\r\n");
    assert_eq!((keys_in_zone(&far), far.statistics().prefetched), ("abf".into(), 3));

    // Leaving the cache, by a drop or by a flush, makes a key a miss again.
    far.drop_item(b"c");
    far.write_item(b"d", region.at(3 * 4096), b"dd").unwrap();
    receive(&far, 1, b"MGET c d\r\n");
    assert_eq!((keys_in_zone(&far), far.statistics().prefetched), ("abcdf".into(), 5));
}

#[test]
fn memcached_requests_and_deletes_are_prefetched() {
    let (_server, far) = over_tcp(Sidecar::new(Memcached::default).prefetch_deletes());
    flush_alphabet(&far);
    receive(&far, 1, b"get a b\r\nset c 0 0 5\r\nget d\r\ndelete e\r\n");
    assert_eq!(keys_in_zone(&far), "abe");
}

#[test]
fn a_change_hides_the_item_without_help_from_the_sidecar() {
    let (_server, far) = over_tcp(Sidecar::new(Resp::default));
    let region = flush_alphabet(&far);
    receive(&far, 1, b"MGET a b c d\r\n");
    assert_eq!(keys_in_zone(&far), "abcd");

    signal_sidecar(&far, libc::SIGSTOP);
    far.forget_item(b"a");
    far.write_item(b"b", region.at(500_000), b"new").unwrap();
    far.write(region.at(2 * 4096), b"!").unwrap();
    assert_eq!([b"a", b"b", b"c"].map(|key| prefetched(&far, key)), [None, None, None]);
    signal_sidecar(&far, libc::SIGCONT);

    receive(&far, 1, b"MGET a b\r\n");
    assert_eq!((prefetched(&far, b"a"), prefetched(&far, b"b")), (None, Some(b"new".into())));
    far.deallocate(region).unwrap();
    far.allocate(1 << 20).unwrap();
    receive(&far, 1, b"GET e\r\n");
    assert_eq!(keys_in_zone(&far), "");
}

#[test]
fn items_that_nobody_consumes_do_not_jam_the_ring() {
    let (_server, far) = over_tcp(Sidecar::new(Resp::default).loading_zone(4096));
    flush_alphabet(&far);
    receive(&far, 1, b"MGET a b c d e f g h i j k l m n o p q r s t u v w x y z\r\n");
    assert_eq!((keys_in_zone(&far), far.statistics().expired), ("stuvwxyz".into(), 18));
    receive(&far, 1, b"GET a\r\n");
    assert_eq!((keys_in_zone(&far), far.statistics().expired), ("atuvwxyz".into(), 18));
}

#[test]
fn bad_input_or_a_panic_turns_off_one_connection() {
    struct Letters;
    impl RequestParser for Letters {
        fn parse(&mut self, bytes: &[u8], found: &mut Found<'_>) -> Result<(), Unparsable> {
            assert!(bytes != b"!", "a bug in the application's parser");
            bytes.iter().all(u8::is_ascii_lowercase).then_some(()).ok_or(Unparsable)?;
            bytes.chunks(1).for_each(|key| found(key, Operation::Read));
            Ok(())
        }
    }
    let (_server, far) = over_tcp(Sidecar::new(|| Letters));
    flush_alphabet(&far);
    for (connection, bytes) in [(1, b"?"), (2, b"!"), (1, b"a"), (2, b"b"), (3, b"c")] {
        receive(&far, connection, bytes);
    }
    far.close_connection(1);
    receive(&far, 1, b"d");
    assert_eq!((keys_in_zone(&far), far.statistics().unparsable_connections), ("cd".into(), 2));
}

#[test]
fn keys_and_values_of_any_length_work() {
    let (_server, far) = over_tcp(Sidecar::new(Resp::default));
    let address = far.allocate(8 << 20).unwrap().at((4 << 20) - 5);
    let most = MAX_KEY_BYTES;
    for (key, value) in [(0, 0), (7, 9), (70_000, 5000), (most, most), (most + 1, 1), (1, most + 1)]
    {
        let is_prefetched = key <= most && value <= most;
        let (key, value) = (vec![b'k'; key], Vec::from_iter((0..=250).cycle().take(value)));
        far.write_item(&key, address, &value).unwrap();
        receive(&far, 1, &encode(&[b"GET", &key]));
        assert!(prefetched(&far, &key) == is_prefetched.then(|| value.clone()), "{}", key.len());
        assert!(far.wait(far.read_item(&key, address, value.len()).unwrap()).unwrap() == value);
    }
}

#[test]
fn racing_consumers_never_see_a_stale_or_torn_value() {
    const KEYS: u8 = 40;
    const ROUNDS: u64 = 300;
    let (_server, far) = over_tcp(Sidecar::new(Resp::default).loading_zone(32 << 10));
    let region = far.allocate(1 << 20).unwrap();
    let (written, taken) = (AtomicU64::new(0), AtomicU64::new(0));
    let consume = || {
        let (mut consumer, mut value) = (far.consumer(), [0; 2048]);
        for key in (0..KEYS).cycle().take_while(|_| written.load(SeqCst) != u64::MAX) {
            let oldest_allowed = written.load(SeqCst);
            if consumer.check_and_return(&[key], &mut value).is_some() {
                let words = value.as_chunks().0;
                assert!(words.iter().all(|word| *word == words[0]), "a torn value");
                let word = u64::from_le_bytes(words[0]);
                assert!(word % 256 == u64::from(key), "the value of another key");
                assert!(word / 256 >= oldest_allowed || oldest_allowed == u64::MAX, "stale");
                taken.fetch_add(1, SeqCst);
            }
        }
    };
    std::thread::scope(|scope| {
        let consumers = [scope.spawn(consume), scope.spawn(consume)];
        let requests = Vec::from_iter((0..KEYS).flat_map(|key| encode(&[b"GET", &[key]])));
        for round in 1.. {
            let enough = round > ROUNDS && taken.load(SeqCst) > 10_000;
            if enough || consumers.iter().any(|consumer| consumer.is_finished()) {
                break;
            }
            for key in 0..KEYS {
                let value = (round * 256 + u64::from(key)).to_le_bytes().repeat(256);
                far.write_item(&[key], region.at(u64::from(key) * 2048), &value).unwrap();
            }
            written.store(round, SeqCst);
            far.wait_prefetched(far.mirror(1, &requests), LONG);
        }
        written.store(u64::MAX, SeqCst);
    });
}
