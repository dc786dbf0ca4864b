//! The parts of a DPDK device string, such as `net_af_packet0,iface=eth1`.

/// Returns the device's name, without its arguments.
pub fn name(device: &str) -> &str {
    device.split(',').next().unwrap_or_default()
}

/// Returns whether the device uses one of `drivers`. DPDK also accepts the older prefix `eth_` in
/// place of `net_`.
pub fn has_driver(device: &str, drivers: &[&str]) -> bool {
    let usual = device.strip_prefix("eth_").map(|rest| format!("net_{rest}"));
    drivers.iter().any(|driver| usual.as_deref().unwrap_or(device).starts_with(driver))
}

/// Returns the kernel interface that the device works through, if it has one.
pub fn interface(device: &str) -> Option<&str> {
    let uses_interface = has_driver(device, &["net_af_packet", "net_af_xdp", "net_pcap"]);
    device.split(',').find_map(|it| it.strip_prefix("iface=")).filter(|_| uses_interface)
}

/// If an interface of this `kind` is a tunnel, says how to live with its `mtu`. To raise that would only have the
/// network under it drop or cut up the largest frames.
#[doc(hidden)]
pub fn cure_for_tunnel(kind: &str, mtu: u32) -> Option<String> {
    const TUNNELS: [&str; 7] =
        ["vxlan", "geneve", "gretap", "ip6gretap", "erspan", "ip6erspan", "l2tpeth"];
    let domain = mtu.saturating_sub(wire::label::LEN as u32);
    TUNNELS.contains(&kind).then(|| {
        format!("a tunnel carries no more: set mtu = {mtu} on this port, and domain.mtu = {domain} on every router")
    })
}
