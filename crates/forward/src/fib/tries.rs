//! The tries of both families, as one table.

use std::net::IpAddr;

use ipnet::IpNet;
use lpm::{Error, Ipv4Reader, Ipv4Table, Ipv6Reader, Ipv6Table};

pub struct Tries(Ipv4Table, Ipv6Table);

impl Tries {
    pub fn with_room_for(routes: usize) -> Self {
        Self(Ipv4Table::with_room_for(routes), Ipv6Table::with_room_for(routes))
    }

    pub fn readers(&self) -> (Ipv4Reader, Ipv6Reader) {
        (self.0.reader(), self.1.reader())
    }

    /// Makes the changes, all or none. Returns the values that they replaced.
    pub fn apply(&mut self, changes: &[(IpNet, Option<u32>)]) -> Result<Vec<u32>, Error> {
        let ipv4 = changes.iter().filter_map(|&(prefix, value)| match prefix {
            IpNet::V4(prefix) => Some((prefix, value)),
            IpNet::V6(_) => None,
        });
        let ipv6 = changes.iter().filter_map(|&(prefix, value)| match prefix {
            IpNet::V4(_) => None,
            IpNet::V6(prefix) => Some((prefix, value)),
        });
        let first = self.0.apply(ipv4.clone())?;
        match self.1.apply(ipv6) {
            Ok(second) => Ok(first.into_iter().chain(second).flatten().collect()),
            Err(error) => {
                let undo = ipv4.rev().map(|(prefix, _)| prefix).zip(first.into_iter().rev());
                self.0.apply(undo).and(Err(error))
            }
        }
    }

    pub fn get(&self, prefix: IpNet) -> Option<u32> {
        match prefix {
            IpNet::V4(prefix) => self.0.get(prefix),
            IpNet::V6(prefix) => self.1.get(prefix),
        }
    }

    pub fn longest_match(&self, address: IpAddr) -> Option<(IpNet, u32)> {
        match address {
            IpAddr::V4(address) => self.0.longest_match(address).map(widen),
            IpAddr::V6(address) => self.1.longest_match(address).map(widen),
        }
    }

    /// IPv4 comes before IPv6.
    pub fn iter_from(&self, first: IpNet) -> impl Iterator<Item = (IpNet, u32)> {
        let (ipv4, ipv6) = match first {
            IpNet::V4(first) => {
                (Some(self.0.iter_from(first)), self.1.iter_from(Default::default()))
            }
            IpNet::V6(first) => (None, self.1.iter_from(first)),
        };
        ipv4.into_iter().flatten().map(widen).chain(ipv6.map(widen))
    }

    pub fn len(&self) -> usize {
        self.0.len() + self.1.len()
    }
}

fn widen((prefix, value): (impl Into<IpNet>, u32)) -> (IpNet, u32) {
    (prefix.into(), value)
}
