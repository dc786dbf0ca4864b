//! Topologies in our own TOML format.

use std::path::Path;

use api::Problem;
use serde::Deserialize;
use toml::Spanned;

use super::{DEFAULT_AS, Position, Router, Topology, Underlay, builder::Builder, quoted};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    router: Vec<RouterEntry>,
    #[serde(default)]
    link: Vec<LinkEntry>,
    outside: Option<OutsideEntry>,
    underlay: Option<UnderlayEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RouterEntry {
    name: Spanned<String>,
    #[serde(default)]
    clients: Vec<Spanned<String>>,
    #[serde(default)]
    servers: Vec<Spanned<String>>,
    workers: Option<usize>,
    #[serde(rename = "as")]
    asn: Option<u32>,
    #[serde(default)]
    stub: bool,
    label: Option<String>,
    longitude: Option<f64>,
    latitude: Option<f64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LinkEntry {
    between: Spanned<Vec<String>>,
    km: Option<f64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct OutsideEntry {
    nat: Spanned<String>,
    gateways: Spanned<Vec<String>>,
    #[serde(default)]
    hosts: Vec<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct UnderlayEntry {
    router: Spanned<String>,
    sites: Spanned<Vec<String>>,
}

pub fn parse(path: &Path, text: &str) -> Result<(Topology, Option<Underlay>), Problem> {
    let breaks: Vec<usize> = text.match_indices('\n').map(|(at, _)| at).collect();
    let line_at = |offset: usize| 1 + breaks.partition_point(|&at| at < offset);
    let file: File = toml::from_str(text).map_err(|error| {
        let line = error.span().map(|span| line_at(span.start));
        let problem = Problem::new(path, line, error.message());
        // Quoting shows what an editor hides, such as a no-break space.
        match line.and_then(|line| text.lines().nth(line - 1)) {
            Some(written) => problem.help(format!("the line reads {}", quoted(written))),
            None => problem,
        }
    })?;

    let mut builder = Builder::new(path);
    for entry in file.router {
        let line = line_at(entry.name.span().start);
        let position = match (entry.longitude, entry.latitude) {
            (Some(longitude), Some(latitude)) => Some(Position { longitude, latitude }),
            (None, None) => None,
            _ => return Err(builder.problem(line, "a position needs a longitude and a latitude")),
        };
        let mut claim =
            |name: Spanned<String>| builder.claim(line_at(name.span().start), name.into_inner());
        let router = Router {
            name: claim(entry.name)?,
            clients: entry.clients.into_iter().map(&mut claim).collect::<Result<_, _>>()?,
            servers: entry.servers.into_iter().map(&mut claim).collect::<Result<_, _>>()?,
            workers: entry.workers.unwrap_or(1),
            asn: entry.asn.unwrap_or(DEFAULT_AS),
            stub: entry.stub,
            label: entry.label,
            position,
        };
        builder.add_router(line, router)?;
    }
    for entry in file.link {
        let line = line_at(entry.between.span().start);
        let [a, b] = entry.between.get_ref().as_slice() else {
            return Err(builder
                .problem(line, "a link is between exactly two routers")
                .help(r#"write between = ["a", "b"]"#));
        };
        builder.add_link(line, [a, b], entry.km)?;
    }
    if let Some(OutsideEntry { nat, gateways, hosts }) = file.outside {
        let mut claim =
            |name: Spanned<String>| builder.claim(line_at(name.span().start), name.into_inner());
        let nat = claim(nat)?;
        let hosts = hosts.into_iter().map(claim).collect::<Result<_, _>>()?;
        builder.add_outside(line_at(gateways.span().start), nat, gateways.get_ref(), hosts)?;
    }
    let underlay = file.underlay.map(|UnderlayEntry { router, sites }| {
        let router = builder.claim(line_at(router.span().start), router.into_inner())?;
        Ok(Underlay {
            router,
            sites: builder.find_sites(line_at(sites.span().start), sites.get_ref())?,
        })
    });
    let underlay = underlay.transpose()?;
    Ok((builder.finish()?, underlay))
}
