//! Reads and checks the `[engine]` table.

use forward::{Kernels, Settings, settings::MAX_SHARDS};

use super::{Source, file};
use crate::Problem;

const MOST_CPUS: usize = 1024;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Engine {
    /// If this is empty, one worker runs on the last core that the process may use.
    pub cores: Vec<usize>,
    pub spin: bool,
    pub hugepages: Option<bool>,
    /// A NIC spreads frames over the workers by their addresses alone, and not by their ports too.
    pub hashes_addresses_only: bool,
    pub eal_args: Vec<String>,
}

pub(super) fn read(
    source: &Source,
    given: &file::Engine,
    settings: &mut Settings,
) -> Result<Engine, Problem> {
    source.at_most(&given.cores, MAX_SHARDS, "cores")?;
    let mut cores = Vec::new();
    for core in &given.cores {
        if cores.contains(core.get_ref()) {
            return Err(source.at(core, format!("core {core} is listed twice")));
        }
        if *core.get_ref() >= MOST_CPUS {
            return Err(source.at(
                core,
                format!("core {core} is past the last that DPDK can use, {}", MOST_CPUS - 1),
            ));
        }
        cores.push(*core.get_ref());
    }
    settings.shards = cores.len().max(1);
    if let Some(name) = &given.kernels {
        settings.kernels = Kernels::available()
            .find(|kernels| kernels.name() == name.get_ref())
            .ok_or_else(|| {
                let names: Vec<_> = Kernels::available().map(Kernels::name).collect();
                let help = format!("this processor runs {}", names.join(", "));
                source
                    .at(name, format!("kernels {:?} are not available", name.get_ref()))
                    .help(help)
            })?;
    }
    let spin = given.idle == file::Idle::Spin;
    Ok(Engine {
        cores,
        spin,
        hugepages: given.hugepages,
        hashes_addresses_only: given.hash_ports == Some(false),
        eal_args: given.eal_args.clone(),
    })
}
