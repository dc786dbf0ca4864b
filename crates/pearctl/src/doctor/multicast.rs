//! Checks whether a virtual function gets all multicast, which its physical function decides.

use serde_json::Value;

use super::{Finding, System, interfaces::Namespace, ok, system::PCI, target::Port, warn};

/// Returns `None` unless the port is a virtual function of a NIC in this machine.
pub fn check(port: &Port, here: &Namespace, system: &System) -> Option<Finding> {
    let address = port.pci()?;
    let parent = format!("{PCI}/{}", system.link(&format!("{PCI}/{address}/physfn"))?);
    let is_it =
        |entry: &String| system.link(&format!("{parent}/{entry}")).as_ref() == Some(&address);
    let number = system
        .entries(&parent)
        .into_iter()
        .find(is_it)?
        .strip_prefix("virtfn")?
        .parse::<usize>()
        .ok()?;
    let interface = system.entries(&format!("{parent}/net")).pop_first().unwrap_or("PF".into());

    let links = here.run(&["ip", "-json", "link", "show", "dev", &interface]).unwrap_or_default();
    let links: Value = serde_json::from_str(&links).unwrap_or_default();
    Some(match links[0]["vfinfo_list"][number]["trust"] == true {
        true => ok(format!("{address} is a trusted virtual function")),
        false => warn(
            format!(
                "{address} is a virtual function without trust, so it gets only the 16 multicast groups that peard registers"
            ),
            here.shell_line(&[
                "ip",
                "link",
                "set",
                "dev",
                &interface,
                "vf",
                &number.to_string(),
                "trust",
                "on",
            ]),
        ),
    })
}
