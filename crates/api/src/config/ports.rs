//! Reads and checks the `[[port]]` tables.

use forward::{
    Reserved, Settings,
    settings::{self, Faces, MAX_PORTS, MTUS, ends_of},
};
use ipnet::IpNet;
use toml::Spanned;
use wire::{Mac, ipv6, label};

use super::{Key, Port, Source, file};
use crate::Problem;

const MAX_ADDRESSES: usize = 16;

pub fn read(
    source: &Source,
    file: &file::File,
    settings: &mut Settings,
) -> Result<Vec<Port>, Problem> {
    let given = &file.port;
    let common_key = Key::of_router(source, file)?;
    source.at_most(given, MAX_PORTS, "ports")?;
    let mut ports = Vec::<Port>::new();
    let mut subnets = Vec::new();
    for port in given.iter().map(Spanned::get_ref) {
        let name = &port.name.get_ref().0;
        if ports.iter().any(|other| other.name == *name) {
            return Err(source.at(&port.name, format!("there are two ports called {name:?}")));
        }
        let mac = port.mac.as_ref().map(|mac| unicast(source, mac)).transpose()?;
        let faces = match port.faces {
            file::Faces::Hosts => Faces::Hosts,
            file::Faces::Routers => Faces::Routers,
            file::Faces::Gateway => Faces::Gateway,
        };
        source.at_most(&port.addresses, MAX_ADDRESSES, "addresses on a port")?;
        if faces == Faces::Hosts && port.addresses.is_empty() {
            let help =
                "give the router's own address in the subnet: addresses = [\"192.0.2.1/24\"]";
            return Err(source.at(&port.name, format!("port {name:?} has no address")).help(help));
        }
        for address in &port.addresses {
            check_address(source, address, faces, settings, &subnets)?;
            subnets.push((address, faces));
        }
        let addresses = port.addresses.iter().map(|address| address.get_ref().0).collect();
        let mut port_settings = settings::Port::new(faces, mac.unwrap_or_default(), addresses);
        port_settings.mtu = mtu(source, port, &port_settings, settings.mtu)?;
        port_settings.learn = port.learn.unwrap_or(port_settings.learn);
        port_settings.kernel_rate = source.number(
            "kernel_rate",
            &port.kernel_rate,
            0..=1_000_000,
            port_settings.kernel_rate,
        )?;
        // A port that has only clients sends no hellos. One with servers does, because another
        // router on its link might use the same aliases.
        let own_key = port.key.as_ref().map(|key| Key::given(source, key)).transpose()?;
        let sends_hellos = faces == Faces::Routers
            || port_settings.addresses.iter().any(|own| !settings.is_in_scope(own.addr()));
        let key = own_key.or(common_key.clone()).filter(|_| sends_hellos);
        settings.ports.push(port_settings);
        let vlan = port
            .vlan
            .as_ref()
            .map(|_| source.number("vlan", &port.vlan, 1..=4094, 0))
            .transpose()?;
        let trunk = trunk(source, given, &ports, (vlan, mac))?;
        ports.push(Port {
            name: name.clone(),
            device: port.device.get_ref().clone(),
            trunk,
            vlan,
            mac,
            tap: None,
            key,
        });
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

pub fn overlap(one: IpNet, other: IpNet) -> bool {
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
    if ends_of(own).any(|end| end == own.addr()) {
        return Err(refuse("is an end of its subnet".into())
            .help("give the router's own address, with the subnet's length"));
    }
    if Reserved::is_martian(own) {
        return Err(refuse("is in a range that is never routed".into()));
    }
    let scope = settings.scope_of(own.addr());
    let mtu = settings.mtu_of(own.addr());
    let (is_for_clients, place) = match own {
        IpNet::V4(own) => (
            settings.interval.contains(&own),
            format!("within our interval ({})", settings.interval),
        ),
        // In the fourth group, aliases have 0 and hop-local addresses have the label's version, so
        // clients must avoid both.
        IpNet::V6(own) => (
            own.prefix_len() >= 64 && (1..0x1000).contains(&own.addr().segments()[3]),
            "at most a /64, with 1 to fff in the fourth group".into(),
        ),
    };
    if overlap(own, scope) && !(faces == Faces::Hosts && is_for_clients) {
        let help = format!("only clients' subnets lie in the scope, and those {place}");
        return Err(refuse(format!("overlaps the local scope ({scope})")).help(help));
    }
    if own.addr().is_ipv6() && mtu < ipv6::LEAST_MTU {
        let help = format!("set domain.mtu to at least {}", ipv6::LEAST_MTU - label::LEN as u16);
        return Err(
            refuse(format!("needs an MTU of {}, and IPv6 has {mtu}", ipv6::LEAST_MTU)).help(help)
        );
    }
    if faces != Faces::Routers
        && let Some(block) = settings.loopbacks_of(own.addr()).filter(|&block| overlap(own, block))
    {
        return Err(refuse(format!(
            "overlaps domain.loopbacks ({block}), which no host may send from"
        )));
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
    let size = |net: IpNet| 1u64 << (32 - net.prefix_len());
    let ipv4 = subnets.iter().filter(|(net, _)| net.get_ref().0.addr().is_ipv4());
    let (clients, others): (Vec<&(_, _)>, _) =
        ipv4.partition(|(net, _)| settings.is_in_scope(net.get_ref().0.addr()));
    let is_full = clients.iter().map(|(net, _)| size(net.get_ref().0)).sum::<u64>()
        == size(settings.interval.into());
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
    port_settings: &settings::Port,
    domain: u16,
) -> Result<u16, Problem> {
    let label = label::LEN as u16;
    let mtu =
        source.number("mtu", &port.mtu, *MTUS.start()..=MTUS.end() + label, port_settings.mtu)?;
    // IPv6 carries its label inside an address, so its hosts may send datagrams as large as the
    // links between routers allow.
    let has_ipv6 = port_settings.addresses.iter().any(|own| own.addr().is_ipv6());
    let added = if port_settings.faces == Faces::Routers || has_ipv6 { label } else { 0 };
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

/// Returns the index of the first port on this port's device. Ports that name the same device share
/// it if any of them is a VLAN. Otherwise each has a device of its own.
fn trunk(
    source: &Source,
    given: &[Spanned<file::Port>],
    earlier: &[Port],
    (vlan, mac): (Option<u16>, Option<Mac>),
) -> Result<usize, Problem> {
    let port = given[earlier.len()].get_ref();
    let has_vlans = given
        .iter()
        .map(Spanned::get_ref)
        .any(|other| other.device == port.device && other.vlan.is_some());
    let mut sharing =
        earlier.iter().filter(|other| has_vlans && other.device == *port.device.get_ref());
    let trunk = sharing.clone().next().map_or(earlier.len(), |first| first.trunk);
    match sharing.find(|other| other.vlan == vlan || other.mac != mac) {
        None => Ok(trunk),
        Some(other) => {
            let why = if other.vlan == vlan { "another vlan" } else { "the same mac, or none" };
            Err(source.at(
                &port.device,
                format!("port {:?} has this device too, so this one needs {why}", other.name),
            ))
        }
    }
}
