//! A table of up to 256 rows that does not change, such as that of the links to neighbours.

use super::{
    column::Part,
    lanes::{Lanes, Row},
    vector::Vector,
};

/// So many words fit two of the widest vectors.
const IN_REGISTERS: usize = 32;

pub struct SmallTable {
    rows: [Row; 256],
    /// Each word of the first rows, if all rows from the last of those on are the same.
    words: Option<[[u32; IN_REGISTERS]; 4]>,
}

impl SmallTable {
    pub fn new(rows: [Row; 256]) -> Self {
        let rest = &rows[IN_REGISTERS - 1..];
        let fits = rest.iter().all(|row| row.0 == rest[0].0);
        let words = [0, 1, 2, 3].map(|word| std::array::from_fn(|row| rows[row].0[word]));
        Self { rows, words: fits.then_some(words) }
    }

    pub fn row(&self, index: u8) -> Row {
        self.rows[usize::from(index)]
    }

    /// Returns a vector for each word of the rows.
    #[inline(always)]
    pub fn rows<L: Lanes>(&self, part: Part<L>, indexes: Vector<L>) -> [Vector<L>; 4] {
        let near = indexes.min(IN_REGISTERS as u32 - 1).0;
        if let Some([a, b, c, d]) = &self.words
            && let [Some(a), Some(b), Some(c), Some(d)] =
                [L::permute(a, near), L::permute(b, near), L::permute(c, near), L::permute(d, near)]
        {
            return [Vector(a), Vector(b), Vector(c), Vector(d)];
        }
        part.rows(&self.rows, indexes, 0)
    }
}
