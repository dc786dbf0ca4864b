//! How a user names a device: a PCI address or a virtual device, then `,key=value` arguments.

use std::fmt;

use crate::Error;

const MAX_LEN: usize = 4096;
const MAX_NAME: usize = 48;

#[derive(Clone, Debug)]
pub(crate) struct Spec {
    /// A PCI address is in the full form that DPDK and sysfs use.
    pub name: String,
    pub is_pci: bool,
    /// Empty, or starting with a comma.
    pub arguments: String,
}

impl Spec {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let (name, arguments) = text.split_at(text.find(',').unwrap_or(text.len()));
        let pci = pci_address(name);
        let is_virtual = (1..=MAX_NAME).contains(&name.len())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        if text.len() > MAX_LEN || text.contains(char::is_control) || !(is_virtual || pci.is_some())
        {
            let start: String = text.chars().take(80).collect();
            return Err(Error::new(
                format!("{start:?} does not name a device"),
                format!(
                    "give a PCI address (0000:03:00.0) or a virtual device (net_af_packet0,iface=eth1), in at most {MAX_LEN} bytes"
                ),
            ));
        }
        Ok(Self {
            is_pci: pci.is_some(),
            name: pci.unwrap_or(name.into()),
            arguments: arguments.into(),
        })
    }

    pub fn argument(&self, key: &str) -> Option<&str> {
        self.values(key).next()
    }

    /// A key may be given more than once.
    pub fn values(&self, key: &str) -> impl Iterator<Item = &str> {
        self.arguments.split(',').filter_map(move |pair| pair.strip_prefix(key)?.strip_prefix('='))
    }

    /// Whether this is a virtual device of that driver, given without its `net_`.
    pub fn is(&self, driver: &str) -> bool {
        ["net_", "eth_"]
            .iter()
            .filter_map(|kind| self.name.strip_prefix(kind))
            .any(|rest| rest.starts_with(driver))
    }

    /// The kernel interface that the device works through.
    pub fn interface(&self) -> Option<&str> {
        self.argument("iface")
            .filter(|_| ["af_packet", "af_xdp", "pcap"].iter().any(|driver| self.is(driver)))
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}{}", self.name, self.arguments)
    }
}

fn pci_address(text: &str) -> Option<String> {
    let hex = |digits: &str, max: u32| {
        let value = u32::from_str_radix(digits, 16).ok()?;
        (value <= max && !digits.starts_with('+')).then_some(value)
    };
    let (rest, function) = text.split_once('.')?;
    let (rest, device) = rest.rsplit_once(':')?;
    let (domain, bus) = rest.split_once(':').unwrap_or(("0", rest));
    let (domain, bus) = (hex(domain, u32::MAX)?, hex(bus, 0xff)?);
    Some(format!("{domain:04x}:{bus:02x}:{:02x}.{}", hex(device, 0x1f)?, hex(function, 7)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pci_addresses_read_as_lspci_prints_them() {
        for text in ["3B:00.1,x=1", "0000:3b:00.1,x=1"] {
            assert_eq!(Spec::parse(text).unwrap().to_string(), "0000:3b:00.1,x=1");
        }
    }

    #[test]
    fn what_names_no_device_is_refused() {
        let long = format!("net_null,{}", "x".repeat(MAX_LEN));
        for text in ["", ",a=b", "03:00", "03:20.0", "03:00.8", "../x", "net_null,\0", &long] {
            assert!(Spec::parse(text).is_err(), "{text}");
        }
    }
}
