//! Restores the saved state at the start, or starts with empty tables if that is not possible.

use std::sync::Arc;

use api::{
    Config,
    state_file::{Header, Identity},
};
use control::{Restart, Saved, Start};
use forward::{
    PortId,
    saved::{Damage, Entry, Journal, Loss, Past, Withdrawn},
};

use super::{
    disk::Disk,
    machine,
    writer::{Pending, StateWriter},
};
use crate::engine::Tables;

/// What the daemon needs at the start, besides the tables.
pub struct Restored {
    pub writer: StateWriter,
    pub start: Start,
    /// The names of the ports that `pearctl` had taken down.
    pub shut_ports: Vec<String>,
}

/// Says why the tables start out empty.
enum Empty {
    FirstStart,
    NewInterval { overlaps_old: bool },
    Lost(String),
}

/// The result of resuming, or of starting with empty tables.
struct Outcome {
    tables: Tables,
    start: Start,
    identity: Identity,
    journal: Arc<Journal>,
    has_new_journal: bool,
}

/// Makes the router's tables. No file that a later start reads is changed yet. `config` must have its ports'
/// MACs, and gets the secret.
pub fn restore(disk: Disk, config: &mut Config, name: &str) -> (Tables, Restored) {
    let file = disk.read_tables();
    let journal = disk.read_journal();
    let losses = [
        file.iter().flatten().next().map(|(header, _)| count(header.identity.loss)),
        journal.iter().flatten().next().map(Journal::losses),
    ];
    let losses = losses.into_iter().flatten().max();
    let shut_ports =
        file.iter().flatten().flat_map(|(header, _)| header.shut_ports.clone()).collect();
    let is_unreadable = matches!(file, Some(Err(_)));
    let control_config = config.for_control_plane(name);
    let resumed = match file {
        None if journal.is_none() => Err(Empty::FirstStart),
        None => Err(Empty::Lost(format!("{:?} is missing", disk.tables))),
        Some(Err(why)) => Err(Empty::Lost(why)),
        Some(Ok((header, entries))) => {
            resume(&disk, config, &control_config, header, entries, journal)
        }
    };
    let outcome =
        resumed.unwrap_or_else(|why| start_empty(&disk, config, &control_config, why, losses));
    let pending =
        Pending { sets_tables_aside: is_unreadable, installs_journal: outcome.has_new_journal };
    let writer = StateWriter::new(disk, outcome.journal, outcome.identity, pending);
    (outcome.tables, Restored { writer, start: outcome.start, shut_ports })
}

fn count(loss: Option<Loss>) -> u32 {
    loss.map_or(0, |loss| loss.count)
}

fn resume(
    disk: &Disk,
    config: &mut Config,
    control_config: &control::Config,
    header: Header,
    mut entries: Vec<Entry>,
    journal: Option<Result<Journal, String>>,
) -> Result<Outcome, Empty> {
    let (old, new) = (header.interval, config.settings.interval);
    if old != new {
        return Err(Empty::NewInterval { overlaps_old: new.contains(&old) || old.contains(&new) });
    }
    // After a reboot the time that has passed is unknown and counts as zero, which only makes
    // entries last longer.
    let age = machine::time_since(&header.moment);
    let now = header.moment.second.saturating_add(age.map_or(0, |age| age.as_secs() as u32));
    let lost = |damage: Damage| Empty::Lost(format!("{:?}: {damage}", disk.journal));
    // A journal from another boot may lack what had not reached the disk.
    let journal = match journal.filter(|_| age.is_some()) {
        Some(Ok(journal)) if journal.id() != header.journal => return Err(lost(Damage::Outdated)),
        Some(Ok(journal)) if !header.is_final => {
            entries = journal.replay(entries, header.position, now).map_err(lost)?;
            Some(journal)
        }
        Some(Ok(journal)) if journal.position() > header.position => {
            return Err(lost(Damage::Outdated));
        }
        Some(Ok(journal)) => Some(journal),
        _ if header.is_final => None,
        Some(Err(why)) => return Err(Empty::Lost(why)),
        None if age.is_some() => return Err(Empty::Lost(format!("{:?} is missing", disk.journal))),
        None => return Err(Empty::Lost("the machine went down while the router ran".into())),
    };

    let identity = Identity { starts: header.identity.starts.wrapping_add(1), ..header.identity };
    let current = machine::ports(config);
    let id = |at: Option<usize>| at.map(|at| PortId(at as u8));
    let by_name =
        header.ports.iter().map(|(name, _)| id(current.iter().position(|it| it.0 == *name)));
    let ports: Vec<_> = by_name.collect();
    let by_name_and_mac =
        header.ports.iter().map(|old| id(current.iter().position(|it| it == old)));
    let restart = Restart {
        ports: &ports,
        unchanged_ports: &Vec::from_iter(by_name_and_mac),
        age: age.unwrap_or_default(),
        starts: identity.starts,
    };
    let saved =
        Saved { neighbors: header.neighbors, blocks: header.blocks, sessions: header.sessions };
    let (start, neighbors) = Start::resume(control_config, saved, restart);

    config.settings.secret = identity.secret;
    // The edges may not have proofs yet, and a flow that moved to another path would then be renamed.
    config.settings.keeps_first_release_paths = header.is_of_first_release;
    let has_new_journal = journal.is_none();
    let journal = Arc::new(journal.unwrap_or_else(|| new_journal(disk, identity.loss)));
    let past = Past {
        seed: Some(identity.seed),
        entries,
        neighbors,
        ports,
        now,
        loss: identity.loss,
        journal: Some(Arc::clone(&journal)),
    };
    let tables = Tables::resume(&config.settings, &past)
        .map_err(|unfit| Empty::Lost(format!("{:?}: {unfit}", disk.tables)))?;
    let entries = past.entries.len();
    let how = if header.is_final { "stop" } else { "crash" };
    log::info!(entries; "resumed after a {how}, with {entries} entries from {:?}", disk.tables);
    log_losses(tables.router.withdrawn(), header.unsaved_routes);
    Ok(Outcome { tables, start, identity, journal, has_new_journal })
}

fn log_losses(withdrawn: Withdrawn, routes: usize) {
    let Withdrawn { hrt, drt, bindings } = withdrawn;
    if withdrawn != Withdrawn::default() {
        log::warn!(
            hrt, drt, bindings;
            "the configuration no longer allows some saved entries, and their connections may have ended: \
             bindings {bindings}, aliases {drt}, HRT entries {hrt}"
        );
    }
    if routes != 0 {
        log::warn!(
            routes;
            "routes that were added with pearctl are not saved, and so are gone: {routes}\n  \
             help: add them again, or put them in the configuration"
        );
    }
}

fn start_empty(
    disk: &Disk,
    config: &mut Config,
    control_config: &control::Config,
    why: Empty,
    losses: Option<u32>,
) -> Outcome {
    let until = config.settings.longest_wait();
    let count = losses.map_or_else(|| rand::random::<u16>().into(), |it| it.wrapping_add(1));
    let start = match why {
        Empty::FirstStart => Start::first(control_config),
        _ => Start::after_loss(control_config, until),
    };
    let consequence = format!(
        "connections through this router have ended if it is their ingress or egress, and each neighbor is down until it \
         confirms that, for at most {until} s\n  help: if no real traffic has passed, delete {:?} \
         and {:?} before a start",
        disk.tables, disk.journal
    );
    let loss = match why {
        Empty::FirstStart => None,
        Empty::NewInterval { overlaps_old } => {
            log::warn!(
                "the interval has changed, so the saved tables are of no use; {consequence}"
            );
            overlaps_old.then_some(Loss { count, until })
        }
        Empty::Lost(why) => {
            log::error!("the saved state is lost: {why}; {consequence}");
            Some(Loss { count, until })
        }
    };
    let secret = rand::random();
    config.settings.secret = secret;
    let journal = Arc::new(new_journal(disk, loss));
    let past = Past { loss, journal: Some(Arc::clone(&journal)), ..Past::default() };
    let tables = Tables::resume(&config.settings, &past).expect("the configuration was checked");
    let identity = Identity { secret, seed: secret, starts: 0, loss };
    Outcome { tables, start, identity, journal, has_new_journal: true }
}

fn new_journal(disk: &Disk, loss: Option<Loss>) -> Journal {
    let id = rand::random();
    disk.create_journal(id, count(loss)).unwrap_or_else(|error| {
        log::error!("cannot write {:?}: {error}; a crash will end all connections", disk.journal);
        Journal::new(id, count(loss))
    })
}
