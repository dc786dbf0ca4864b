//! Every mbuf has one owner, stays within its buffer, and goes back to its pool.

mod common;

use common::{eal, pool};
use dpdk::{BURST, Burst, Pool};

#[test]
fn every_way_out_of_a_burst_returns_the_mbufs() {
    let pool = pool(255);
    let ways: [fn(&mut Burst); 5] = [
        |_| {},
        |burst| burst.clear(),
        |burst| assert_eq!(burst.drain().count(), BURST),
        |burst| assert_eq!(burst.drain().take(3).count(), 3),
        |burst| burst.split([((), 0b110)], |(), part, _| assert_eq!(part.len(), 2)),
    ];
    for way in ways {
        let mut burst = Burst::default();
        assert!(pool.fill(&mut burst, BURST));
        assert_eq!(pool.in_use(), 64);
        way(&mut burst);
        drop(burst);
        assert_eq!(pool.in_use(), 0);
    }
}

#[test]
fn a_split_keeps_the_order_and_gives_no_mbuf_twice() {
    let pool = pool(7);
    let (mut burst, mut parts) = (Burst::default(), Vec::new());
    (0..5).for_each(|number| burst.push(pool.copy(&[number]).unwrap()).unwrap());
    burst.split([('a', 0b01010), ('b', !0b100)], |key, part, bytes| {
        assert_eq!(bytes, 2);
        parts.push((key, Vec::from_iter(part.drain().map(|mbuf| mbuf.data()[0]))));
    });
    assert_eq!(parts, [('a', vec![1, 3]), ('b', vec![0, 4])]);
    assert_eq!((burst.len(), pool.in_use()), (0, 0));
}

#[test]
fn a_full_burst_and_an_empty_pool_refuse_without_loss() {
    let pool = pool(65);
    let mut burst = Burst::default();
    assert!(!pool.fill(&mut burst, BURST + 1));
    assert!(pool.fill(&mut burst, BURST));
    let last = burst.push(pool.copy(b"last").unwrap()).unwrap_err();
    assert_eq!(last.data(), b"last");
    assert!(pool.alloc(1).is_none());
    assert!(!pool.fill(&mut Burst::default(), 1));
    drop((burst, last));
    assert!(pool.alloc(100_000).is_none());
    assert_eq!(pool.in_use(), 0);
}

#[test]
fn a_frame_grows_into_its_headroom_and_no_further() {
    let mut mbuf = pool(7).copy(b"frame").unwrap();
    mbuf.with_room(3, 0).unwrap()[..3].copy_from_slice(b"my ");
    assert!(mbuf.reframe(-3, 8));
    for (shift, len) in [(-126, 8), (0, 2052), (isize::MIN, 0), (isize::MAX, 0), (0, usize::MAX)] {
        assert!(!mbuf.reframe(shift, len), "{shift} {len}");
    }
    assert!(mbuf.with_room(126, 0).is_none());
    assert!(mbuf.with_room(0, usize::MAX).is_none());
    assert_eq!(mbuf.data(), b"my frame");
    assert_eq!(mbuf.with_room(125, 2051).unwrap().len(), 128 + 2048);
}

#[test]
fn mbufs_return_from_other_threads() {
    let pool = pool(1023);
    std::thread::scope(|scope| {
        for _ in 0..3 {
            let mut burst = Burst::default();
            assert!(pool.fill(&mut burst, BURST));
            scope.spawn(move || {
                let _lcore = eal().register_thread().unwrap();
                drop(burst);
            });
        }
    });
    assert_eq!(pool.in_use(), 0);
}

#[test]
fn a_pool_that_does_not_fit_says_how_much_it_needs() {
    let message = Pool::new(eal(), 200_000, 1514, None).unwrap_err().to_string();
    assert!(message.contains("out of memory") && message.contains("-m MIB"), "{message}");
    assert!(Pool::new(eal(), 0, 1514, None).unwrap_err().to_string().contains("ask for 1 to"));
}
