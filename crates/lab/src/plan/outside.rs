//! Ordinary IP beyond the gateways, in the prefixes that RFC 5737 sets aside for examples.

use std::net::Ipv4Addr;

use anyhow::{Result, ensure};
use ipnet::Ipv4Net;

use super::{GLOBAL, Plan, Role, interval, offset};
use crate::topology::Outside;

const GATEWAY_SUBNETS: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 0);
const HOST_SUBNETS: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 0);

pub fn add(plan: &mut Plan, outside: &Outside) -> Result<()> {
    let nat = plan.add(&outside.nat, Role::Nat, offset(GATEWAY_SUBNETS, 2));
    for (nth, &gateway) in outside.gateways.iter().enumerate() {
        for &other in &outside.gateways[..nth] {
            let [a, b] = [other, gateway].map(|router| &plan.nodes[router].name);
            ensure!(
                interval(other) != interval(gateway),
                "gateways {a} and {b} would share the interval {}, and the NAT could not tell \
                 them apart\n  help: move one of them by a place in the list of routers",
                interval(gateway)
            );
        }
        let subnet = offset(GATEWAY_SUBNETS, nth * 4);
        let addresses = [offset(subnet, 1), offset(subnet, 2)];
        plan.join([gateway, nat], addresses, 30, &[interval(gateway), GLOBAL]);
    }
    for (nth, name) in outside.hosts.iter().enumerate() {
        let subnet = offset(HOST_SUBNETS, nth * 16);
        let host = plan.add(name, Role::Outside, offset(subnet, 2));
        plan.join([nat, host], [offset(subnet, 1), offset(subnet, 2)], 28, &[Ipv4Net::default()]);
    }
    Ok(())
}
