//! The ads and keywords of a market's offers.

/// Texts by number. Number 0 is the empty one.
#[derive(Debug, Default)]
pub struct Names {
    all: String,
    ends: Vec<usize>,
}

impl Names {
    pub fn count(&self) -> u32 {
        self.ends.len() as u32
    }

    pub fn add(&mut self, name: &str) -> u32 {
        self.all.push_str(name);
        self.ends.push(self.all.len());
        self.count()
    }

    /// Adds texts that stand end to end.
    pub fn extend(&mut self, names: &str, lengths: &[u32]) {
        let ends = lengths.iter().scan(self.all.len(), |end, length| {
            *end += *length as usize;
            Some(*end)
        });
        self.ends.extend(ends);
        self.all.push_str(names);
    }

    #[inline]
    pub fn get(&self, number: u32) -> &str {
        let end = |back: u32| self.ends.get(number.checked_sub(back)? as usize).copied();
        self.all.get(end(2).unwrap_or(0)..end(1).unwrap_or(0)).unwrap_or_default()
    }
}
