//! Each operation of each set of kernels, against the definition.

use rand::prelude::*;

use super::{
    kernels::Kernels,
    lanes::{Job, Lanes, Row},
};

struct Compare<'a>(&'a mut StdRng);

fn lanes<L: Lanes>(vector: L) -> Vec<u32> {
    let mut lanes = vec![0; L::COUNT];
    vector.store(&mut lanes);
    lanes
}

impl Job for Compare<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self) {
        let mut value =
            || [0, 1, 31, 32, 1 << 31, u32::MAX, self.0.random()][self.0.random_range(0..7)];
        let [a, b] = [(); 2].map(|()| (0..L::COUNT).map(|_| value()).collect::<Vec<_>>());
        let (x, y, bits) = (L::load(&a), L::load(&b), self.0.random::<u32>());
        let each = |operation: fn(u32, u32) -> u32| {
            a.iter().zip(&b).map(|(&a, &b)| operation(a, b)).collect::<Vec<_>>()
        };
        assert_eq!(lanes(L::splat(bits)), vec![bits; L::COUNT]);
        assert_eq!(lanes(x.add(y)), each(u32::wrapping_add));
        assert_eq!(lanes(x.sub(y)), each(u32::wrapping_sub));
        assert_eq!(lanes(x.mul(y)), each(u32::wrapping_mul));
        assert_eq!(lanes(x.min(y)), each(u32::min));
        assert_eq!(lanes(x.max(y)), each(u32::max));
        assert_eq!(lanes(x.and(y)), each(|a, b| a & b));
        assert_eq!(lanes(x.or(y)), each(|a, b| a | b));
        assert_eq!(lanes(x.xor(y)), each(|a, b| a ^ b));
        assert_eq!(lanes(x.shl(y)), each(u32::unbounded_shl));
        assert_eq!(lanes(x.shr(y)), each(u32::unbounded_shr));
        assert_eq!(lanes(x.swap_bytes()), each(|a, _| a.swap_bytes()));
        let words: [u32; 32] = self.0.random();
        if let Some(permuted) = L::permute(&words, x.and(L::splat(31))) {
            assert_eq!(lanes(permuted), Vec::from_iter(a.iter().map(|a| words[*a as usize % 32])));
        }
        let packed = |lanes: Vec<u32>| lanes.iter().rev().fold(0, |bits, lane| bits << 1 | lane);
        assert_eq!(x.equal(y), packed(each(|a, b| (a == b).into())));
        let (same, all) = (u64::from(x.equal(y)), (1 << L::COUNT) - 1);
        assert_eq!(
            L::equal_four([[x, y], [x, x], [x, x.add(L::splat(1))], [y, x]]),
            same | all << L::COUNT | same << (3 * L::COUNT)
        );
        assert_eq!(x.greater(y), packed(each(|a, b| (a > b).into())));
        let selected: Vec<_> =
            (0..L::COUNT).map(|at| if bits >> at & 1 != 0 { a[at] } else { b[at] }).collect();
        assert_eq!(lanes(L::select(bits, x, y)), selected);
        let kept: Vec<_> = (0..L::COUNT).filter(|at| bits >> at & 1 != 0).map(|at| a[at]).collect();
        assert_eq!(lanes(x.compress(bits))[..kept.len()], kept);
        assert_eq!(L::deposit(0b1101, 1 << 63 | 0b1010_0010), 1 << 63 | 0b1000_0010);

        // Lane `n` takes row 15 - n.
        let (mut table, mut copy) = ([(); 16].map(|()| Row(self.0.random())), [Row([0; 4]); 16]);
        let expected = [0, 1, 2, 3].map(|word| {
            table.iter().rev().take(L::COUNT).map(|row| row.0[word]).collect::<Vec<_>>()
        });
        let offsets: [u32; 16] = std::array::from_fn(|lane| 16 * (15 - lane as u32));
        let places = |first: *mut Row| {
            offsets.map(|offset| first.cast::<u8>().wrapping_add(offset as usize + 3))
        };
        // SAFETY: every place, less 3, is that of a row.
        unsafe {
            assert_eq!(L::rows(&table, &offsets, 0).map(lanes), expected);
            let words = L::gather(&places(table.as_mut_ptr()), -3);
            assert_eq!(words.map(lanes), expected);
            L::scatter(&places(copy.as_mut_ptr()), -3, words);
        }
        assert!(
            table.iter().zip(&copy).rev().take(L::COUNT).all(|(row, copied)| row.0 == copied.0)
        );

        // The wide row overwrites the last word of the narrow one.
        let (mut frames, mut copies) =
            ([(); 16].map(|()| self.0.random::<[u32; 11]>()), [[0; 11]; 16]);
        let starts =
            |frames: &mut [[u32; 11]; 16]| frames.each_mut().map(|it| it.as_mut_ptr().cast());
        // SAFETY: each frame has 44 bytes.
        unsafe {
            let [a, b, c, _] = L::gather(&starts(&mut frames), 0);
            let wide = L::gather_wide(&starts(&mut frames), 12);
            for (word, vector) in (3..).zip(wide) {
                assert_eq!(
                    lanes(vector),
                    Vec::from_iter(frames[..L::COUNT].iter().map(|it| it[word]))
                );
            }
            L::scatter_both(&starts(&mut copies), (0, [a, b, c, L::splat(0)]), (12, wide));
        }
        assert_eq!(frames[..L::COUNT], copies[..L::COUNT]);
    }
}

#[test]
fn every_operation_does_what_its_scalar_twin_does() {
    for kernels in Kernels::available() {
        let rng = &mut StdRng::seed_from_u64(1);
        (0..30).for_each(|_| kernels.run(Compare(rng)));
        println!("{kernels} agrees");
    }
}
