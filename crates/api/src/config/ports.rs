//! `[[port]]`.

use forward::{
    Reserved, Settings,
    settings::{self, Faces, MAX_PORTS, MTUS},
};
use ipnet::Ipv4Net;
use toml::Spanned;
use wire::{Mac, label};

use super::{Port, Source, file};
use crate::Problem;

const MAX_ADDRESSES: usize = 16;
const LONGEST_INTERFACE_NAME: usize = 15;
/// Nobody is behind these to talk to Linux.
const WITHOUT_TAP: [&str; 3] = ["net_null", "net_pcap", "net_ring"];

pub fn read(
    source: &Source,
    given: &[Spanned<file::Port>],
    settings: &mut Settings,
) -> Result<Vec<Port>, Problem> {
    source.at_most(given, MAX_PORTS, "ports")?;
    let (mut ports, mut subnets) = (Vec::<Port>::new(), Vec::new());
    for port in given.iter().map(Spanned::get_ref) {
        let name = &port.name.get_ref().0;
        if ports.iter().any(|other| other.name == *name) {
            return Err(source.at(&port.name, format!("there are two ports called {name:?}")));
        }
        let mac = port.mac.as_ref().map(|mac| unicast(source, mac)).transpose()?;
        let faces = match port.faces {
            file::Faces::Hosts => Faces::Hosts,
            file::Faces::Routers => Faces::Routers,
        };
        source.at_most(&port.addresses, MAX_ADDRESSES, "addresses on a port")?;
        if faces != Faces::Routers && port.addresses.is_empty() {
            let help =
                "give the router's own address in the subnet: addresses = [\"192.0.2.1/24\"]";
            return Err(source.at(&port.name, format!("port {name:?} has no address")).help(help));
        }
        for address in &port.addresses {
            check_address(source, address, faces, settings, &subnets)?;
            subnets.push((address, faces));
        }
        let addresses = port.addresses.iter().map(|address| address.get_ref().0).collect();
        let mut set = settings::Port::new(faces, mac.unwrap_or_default(), addresses);
        set.mtu = mtu(source, port, &set, settings.mtu)?;
        set.learn = port.learn.unwrap_or(set.learn);
        set.kernel_rate =
            source.number("kernel_rate", &port.kernel_rate, 0..=1_000_000, set.kernel_rate)?;
        settings.ports.push(set);
        let (device, tap) = (port.device.get_ref().clone(), tap(source, port, &ports)?);
        ports.push(Port { name: name.clone(), device, mac, tap });
    }
    if ports.is_empty() {
        return Err(Problem::new(source.path, None, "there is no [[port]]"));
    }
    check_room_for_aliases(source, settings, &subnets)?;
    Ok(ports)
}

pub fn unicast(source: &Source, mac: &Spanned<Mac>) -> Result<Mac, Problem> {
    Some(*mac.get_ref())
        .filter(|mac| mac.is_unicast())
        .ok_or_else(|| source.at(mac, format!("{mac} is not a unicast MAC")))
}

type Subnets<'a> = [(&'a Spanned<file::Prefix>, Faces)];

fn overlap(one: Ipv4Net, other: Ipv4Net) -> bool {
    one.contains(&other) || other.contains(&one)
}

fn check_address(
    source: &Source,
    address: &Spanned<file::Prefix>,
    faces: Faces,
    settings: &Settings,
    earlier: &Subnets,
) -> Result<(), Problem> {
    let own = address.get_ref().0;
    let refuse = |why: String| source.at(address, format!("{own} {why}"));
    if own.prefix_len() < 31 && [own.network(), own.broadcast()].contains(&own.addr()) {
        return Err(refuse("is an end of its subnet".into())
            .help("give the router's own address, with the subnet's length"));
    }
    if Reserved::is_martian(own) {
        return Err(refuse("is in a range that is never routed".into()));
    }
    if overlap(own, settings.scope) && !(faces == Faces::Hosts && settings.interval.contains(&own))
    {
        let help = format!(
            "only clients' subnets lie in the scope, and those within our interval ({})",
            settings.interval
        );
        return Err(refuse(format!("overlaps the local scope ({})", settings.scope)).help(help));
    }
    match earlier.iter().find(|(other, _)| overlap(own, other.get_ref().0)) {
        Some((other, _)) => {
            Err(refuse(format!("overlaps {} on line {}", other.get_ref().0, source.line(other))))
        }
        None => Ok(()),
    }
}

fn check_room_for_aliases(
    source: &Source,
    settings: &Settings,
    subnets: &Subnets,
) -> Result<(), Problem> {
    let size = |net: Ipv4Net| u64::from(net.hostmask().to_bits()) + 1;
    let (clients, others): (Vec<&(_, _)>, _) =
        subnets.iter().partition(|(net, _)| settings.interval.contains(&net.get_ref().0));
    let is_full = clients.iter().map(|(net, _)| size(net.get_ref().0)).sum::<u64>()
        == size(settings.interval);
    match clients.last() {
        Some((last, _)) if is_full && others.iter().any(|&&(_, faces)| faces != Faces::Routers) => {
            Err(source
                .at(last, "clients' subnets fill the interval, and leave no aliases")
                .help("make them smaller"))
        }
        _ => Ok(()),
    }
}

fn mtu(
    source: &Source,
    port: &file::Port,
    set: &settings::Port,
    domain: u16,
) -> Result<u16, Problem> {
    let label = label::LEN as u16;
    let mtu = source.number("mtu", &port.mtu, *MTUS.start()..=MTUS.end() + label, set.mtu)?;
    let added = if set.faces == Faces::Routers { label } else { 0 };
    if mtu >= domain + added {
        return Ok(mtu);
    }
    let message = format!(
        "port {:?}: MTU {mtu} is too small for the domain's ({domain})",
        port.name.get_ref().0
    );
    let problem = match &port.mtu {
        Some(given) => source.at(given, message),
        None => source.at(&port.name, message),
    };
    Err(problem.help(format!(
        "raise it to {}, or lower domain.mtu to {} on every router",
        domain + added,
        mtu - added
    )))
}

fn tap(source: &Source, port: &file::Port, earlier: &[Port]) -> Result<Option<String>, Problem> {
    let by_default = !WITHOUT_TAP.iter().any(|driver| port.device.get_ref().starts_with(driver));
    let name = match port.tap.as_ref().map_or(&file::Tap::Wanted(by_default), Spanned::get_ref) {
        file::Tap::Wanted(false) => return Ok(None),
        file::Tap::Wanted(true) => format!("pear{}", earlier.len()),
        file::Tap::Named(name) => name.clone(),
    };
    let why = if !file::is_name(&name, LONGEST_INTERFACE_NAME) || name.starts_with('.') {
        format!("must be 1 to {LONGEST_INTERFACE_NAME} letters, digits, '-', '_' or '.'")
    } else if earlier.iter().any(|other| other.tap.as_ref() == Some(&name)) {
        "is that of another port".into()
    } else {
        return Ok(Some(name));
    };
    let message = format!("the TAP's name {name:?} {why}");
    Err(port
        .tap
        .as_ref()
        .map_or_else(|| source.at(&port.name, &message), |tap| source.at(tap, &message)))
}
