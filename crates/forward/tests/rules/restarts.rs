//! Saved tables, the journal, lost state and new secrets.

use std::{collections::HashSet, net::Ipv4Addr, sync::Arc};

use forward::{
    NeighborId, PortId, Router,
    saved::{Damage, Entry, Journal, Loss, Past, Unfit},
};
use rand::prelude::*;
use wire::Mac;

use crate::{
    net::{Host, Net, dual_stack, server},
    packets::{source, udp},
    packets6,
};

/// What the daemon keeps for one router.
struct Disk {
    journal: Arc<Journal>,
    copy: Vec<Entry>,
    position: u64,
    seed: [u8; 16],
}

impl Disk {
    fn attach(net: &mut Net, router: usize) -> Self {
        let (journal, seed) = (Arc::new(Journal::new(7, 0)), net.nodes[router].settings.secret);
        let mut disk = Self { journal, copy: Vec::new(), position: 0, seed };
        disk.start(net, router, disk.past(net, Vec::new())).unwrap();
        disk
    }

    fn save(&mut self, net: &Net, router: usize) {
        self.position = self.journal.position();
        self.copy = net.nodes[router].router.save();
    }

    fn past(&self, net: &Net, entries: Vec<Entry>) -> Past {
        Past {
            seed: Some(self.seed),
            entries,
            neighbors: (0..20).map(|id| Some(NeighborId(id))).collect(),
            ports: (0..22).map(|id| Some(PortId(id))).collect(),
            now: net.now,
            loss: None,
            journal: Some(Arc::clone(&self.journal)),
        }
    }

    fn start(&mut self, net: &mut Net, router: usize, past: Past) -> Result<(), Unfit> {
        let node = &mut net.nodes[router];
        (node.router, node.routes, node.forwarders) = Router::resume(&node.settings, &past)?;
        (0..net.nodes.len()).for_each(|target| net.route_to(target));
        self.save(net, router);
        Ok(())
    }

    fn replay(&self, net: &Net) -> Result<Vec<Entry>, Damage> {
        self.journal.replay(self.copy.clone(), self.position, net.now)
    }

    fn kill(&mut self, net: &mut Net, router: usize) {
        self.start(net, router, self.past(net, self.replay(net).unwrap())).unwrap();
    }

    fn stop(&mut self, net: &mut Net, router: usize) {
        self.start(net, router, self.past(net, net.nodes[router].router.save())).unwrap();
    }
}

fn ask_all(net: &mut Net, clients: std::ops::Range<u32>, to: Host) -> Vec<(Host, Ipv4Addr)> {
    let clients: Vec<_> = clients.map(|number| net.client(0, number)).collect();
    clients.into_iter().map(|client| (client, net.ask(client, to))).collect()
}

/// What the neighbours do when they are told.
fn forget(net: &Net, router: usize) {
    for &peer in &net.nodes[router].peers {
        net.nodes[peer].router.forget_neighbor(net.neighbor(peer, router));
    }
    let node = &net.nodes[router];
    node.router.set_neighbors(&Vec::from_iter(node.settings.neighbors.iter().cloned().map(Some)));
}

#[test]
fn answers_find_their_hosts_after_a_stop_or_a_kill_at_any_router() {
    for restart in [Disk::stop, Disk::kill] {
        let mut net = Net::line_with(3, 16, |router, settings| {
            dual_stack(router, settings);
            settings.shards = 2;
        });
        let mut disks = [0, 1, 2].map(|router| Disk::attach(&mut net, router));
        let (to, client) = (server(2, 0), net.client(0, 0));
        let mut asked = ask_all(&mut net, 0..20, to);
        disks[2].save(&net, 2);
        asked.extend(ask_all(&mut net, 20..40, to));
        let seen = net.deliver(client, to, &packets6::udp(client.address6(), to.address6(), b""));
        for (router, disk) in disks.iter_mut().enumerate() {
            let before = (net.state(router), net.nodes[router].router.usage());
            restart(disk, &mut net, router);
            assert_eq!((net.state(router), net.nodes[router].router.usage()), before);
            asked.iter().for_each(|&(client, alias)| net.assert_answer_reaches(to, alias, client));
            net.deliver(to, client, &packets6::udp(to.address6(), packets6::source(&seen), b""));
        }
        assert_eq!(ask_all(&mut net, 0..40, to), asked);
        net.wait(1300);
        let used = |router: usize| net.nodes[router].router.usage().into_iter().map(|it| it.1);
        assert!((0..3).all(|router| used(router).eq([1, 0, 0, 3, 3])));
    }
}

#[test]
fn a_stop_keeps_each_entrys_age() {
    let mut net = Net::line(2);
    let (mut disk, to) = (Disk::attach(&mut net, 1), server(1, 0));
    let (client, alias) = ask_all(&mut net, 0..1, to)[0];
    net.wait(600);
    disk.stop(&mut net, 1);
    net.assert_answer_reaches(to, alias, client);
    net.wait(1);
    assert_eq!(net.answer(to, alias), []);
}

#[test]
fn a_journal_that_overran_or_was_barred_is_refused() {
    let mut net = Net::line_with(2, 14, |_, _| {});
    let mut disk = Disk::attach(&mut net, 1);
    for origin in 0..Journal::NOTES as u32 {
        net.forward((0, 1), (origin % 8, origin), server(1, 0));
    }
    assert_eq!(disk.replay(&net), Err(Damage::Overrun));
    disk.save(&net, 1);
    assert_eq!(disk.replay(&net).unwrap().len(), 1 + 8 + 3 + Journal::NOTES as usize);
    net.nodes[1].router.rekey([9; 16]);
    assert_eq!(disk.replay(&net), Err(Damage::Outdated));
}

#[test]
fn what_was_forgotten_or_retired_stays_so_after_a_kill() {
    let mut net = Net::line(2);
    let (mut disks, to) = ([0, 1].map(|router| Disk::attach(&mut net, router)), server(1, 0));
    let [(first, old), (second, other)] = ask_all(&mut net, 0..2, to)[..] else { panic!() };
    net.nodes[0].router.reassign(first.port, first.address.into(), Mac([2; 6]));
    disks[0].kill(&mut net, 0);
    assert_eq!(net.answer(to, old), []);
    net.assert_answer_reaches(to, other, second);
    forget(&net, 0);
    disks[1].kill(&mut net, 1);
    assert_eq!(net.answer(to, other), []);
}

#[test]
fn entries_follow_neighbors_that_have_other_numbers() {
    let mut net = Net::line(3);
    let (mut disk, to) = (Disk::attach(&mut net, 1), server(2, 0));
    let (client, alias) = ask_all(&mut net, 0..1, to)[0];
    let past = disk.past(&net, net.nodes[1].router.save());
    net.nodes[1].settings.neighbors.reverse();
    let neighbors = vec![Some(NeighborId(1)), Some(NeighborId(0))];
    disk.start(&mut net, 1, Past { neighbors, ..past }).unwrap();
    net.assert_answer_reaches(to, alias, client);

    let past = disk.past(&net, net.nodes[1].router.save());
    disk.start(&mut net, 1, Past { neighbors: vec![Some(NeighborId(0)), None], ..past }).unwrap();
    assert_eq!((net.answer(to, alias), net.drops()), (vec![], vec![(1, "neighbor-down", 1)]));
}

#[test]
fn a_host_keeps_its_origin_id_when_it_becomes_configured_and_loses_it_to_another_mac() {
    let mut net = Net::line(2);
    let (mut disk, to) = (Disk::attach(&mut net, 0), server(1, 0));
    let [(kept, alias), (ousted, old)] = ask_all(&mut net, 0..2, to)[..] else { panic!() };
    let heir = Host { mac: Mac([2; 6]), ..ousted };
    net.nodes[0].settings.hosts.extend([kept, heir].map(|host| (host.address.into(), host.mac)));
    disk.stop(&mut net, 0);
    net.assert_answer_reaches(to, alias, kept);
    assert_ne!(net.ask(heir, to), old);
    assert_eq!(net.answer(to, old), []);
}

#[test]
fn after_a_loss_no_alias_is_one_that_may_be_in_use() {
    let mut net = Net::line_with(2, 20, |_, _| {});
    let (mut disk, to, mut seen) = (Disk::attach(&mut net, 1), server(1, 0), HashSet::new());
    for count in 1..=9 {
        let old = ask_all(&mut net, 0..50, to);
        assert!(old.iter().all(|&(_, alias)| seen.insert(alias)));
        net.nodes[1].settings.secret = [100 + count as u8; 16];
        let loss = Some(Loss { count, until: 1202 });
        let past = Past { loss, ..disk.past(&net, Vec::new()) };
        disk.start(&mut net, 1, past).unwrap();
        assert!(old.iter().all(|&(_, alias)| net.answer(to, alias).is_empty()));
    }
    net.wait(1202);
    assert!(ask_all(&mut net, 0..200, to).iter().all(|(_, alias)| alias.to_bits() % 64 >= 8));
}

#[test]
fn a_rekey_changes_every_name_and_drops_every_old_answer() {
    for router in 0..3 {
        let mut net = Net::line_with(3, 22, |_, settings| settings.shards = 2);
        let (mut disk, to) = (Disk::attach(&mut net, router), server(2, 0));
        let old = ask_all(&mut net, 0..60, to);
        let before = net.nodes[router].router.save();
        net.nodes[router].settings.secret = [77; 16];
        net.nodes[router].router.rekey([77; 16]);
        forget(&net, router);
        let after = net.nodes[router].router.save();
        // Only the HRT is as it was.
        assert_eq!(before.iter().filter(|it| after.contains(it)).count(), 1 + net.state(router)[0]);
        disk.save(&net, router);
        let new = ask_all(&mut net, 0..60, to);
        disk.kill(&mut net, router);
        assert!(old.iter().all(|&(_, alias)| net.answer(to, alias).is_empty()));
        new.iter().for_each(|&(client, alias)| net.assert_answer_reaches(to, alias, client));
    }
}

/// Intervals of 32 addresses make names scarce, and the number of workers changes now and then.
#[test]
fn no_restart_sends_an_answer_to_a_wrong_host() {
    let links: Vec<_> = (1..8).map(|leaf| (0, leaf)).chain([(0, 8)]).collect();
    let mut net = Net::new(&links, 27, |_, settings| {
        (settings.idle_time, settings.limits.hrt_per_neighbor, settings.limits.drt) = (10, 32, 64);
    });
    let mut disks: Vec<_> = (0..9).map(|router| Disk::attach(&mut net, router)).collect();
    let (mut rng, to, mut asked, mut delivered) =
        (StdRng::seed_from_u64(5), server(8, 0), Vec::new(), 0);
    for _ in 0..4000 {
        net.wait(rng.random_bool(0.7).into());
        let router = *[0, 8, rng.random_range(1..8)].choose(&mut rng).unwrap();
        match rng.random_range(0..100) {
            0..3 => disks[router].kill(&mut net, router),
            3 => {
                net.nodes[router].settings.shards = rng.random_range(1..4);
                disks[router].stop(&mut net, router);
            }
            4 => {
                net.nodes[router].settings.secret = rng.random();
                net.nodes[router].router.rekey(net.nodes[router].settings.secret);
                forget(&net, router);
                disks[router].save(&net, router);
            }
            5..10 => disks[router].save(&net, router),
            _ => {}
        }
        let host = server(rng.random_range(1..8), rng.random_range(3..6));
        let host = Host {
            mac: Mac([2, rng.random_range(0..2), 0, 0, 0, host.address.octets()[3]]),
            ..host
        };
        if let [seen] = &net.send(host, &udp(host.address, to.address, b""))[..]
            && seen.is_for(to)
        {
            asked.push((host, source(seen.datagram()), net.now));
        }
        asked.retain(|&(_, _, when)| net.now - when <= 20);
        for &(host, alias, _) in &asked {
            let out = net.answer(to, alias);
            assert!(out.iter().all(|sent| sent.is_for(host)));
            delivered += out.len();
        }
    }
    assert!(delivered > 20_000, "{delivered}");
}

#[test]
fn entries_that_no_router_made_are_refused_or_harmless() {
    let mut net = Net::line_with(2, 22, |router, settings| {
        dual_stack(router, settings);
        settings.limits.drt = 64;
    });
    let (mut disk, mut rng, mut refused) = (Disk::attach(&mut net, 1), StdRng::seed_from_u64(1), 0);
    ask_all(&mut net, 0..3, server(1, 0));
    let sound = net.nodes[1].router.save();
    for _ in 0..500 {
        let mut entries = sound.clone();
        entries.extend(sound.choose(&mut rng).filter(|_| rng.random_bool(0.3)));
        let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut entries);
        *bytes.choose_mut(&mut rng).unwrap() = rng.random();
        let past = disk.past(&net, entries);
        refused += u32::from(disk.start(&mut net, 1, past).is_err());
        net.forward((0, 1), (1, 1), server(1, 0));
        net.wait(1300);
        assert_eq!(net.state(1), [0; 3]);
    }
    assert!((100..450).contains(&refused), "{refused}");
}
