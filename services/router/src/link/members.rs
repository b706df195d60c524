//! A shard's members, as of the latest entry that a router has heard of. No I/O.

use allot_protocol::pb::ProbeResponse;

#[derive(Default)]
pub struct Members {
    pub addresses: Vec<String>,
    applied_index: u64,
    incarnation: Option<u32>,
}

impl Members {
    pub fn learn(&mut self, probe: &ProbeResponse) {
        // A shard that an operator has accepted in place of a lost one has a log of its own.
        let is_new_shard = probe.incarnation.is_some() && probe.incarnation != self.incarnation;
        if is_new_shard || probe.applied_index > self.applied_index {
            self.addresses = probe.members.iter().map(|member| member.address.clone()).collect();
            (self.applied_index, self.incarnation) = (probe.applied_index, probe.incarnation);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_older_list_counts_only_if_it_is_of_another_founding() {
        let mut members = Members::default();
        let mut after = |incarnation, applied_index, count| {
            let list = vec![Default::default(); count];
            let probe =
                ProbeResponse { incarnation, applied_index, members: list, ..Default::default() };
            members.learn(&probe);
            members.addresses.len()
        };
        let counts = [after(Some(1), 900, 3), after(Some(1), 7, 2), after(None, 0, 0)];
        assert_eq!((counts, after(Some(2), 7, 4)), ([3; 3], 4));
    }
}
