//! The configuration, starting from the example in the manual.

use std::{fs, io::Write};

use api::Config;

fn example() -> &'static str {
    let manual = include_str!("../../../docs/configuration.md");
    manual.split("```toml\n").nth(1).unwrap().split("```").next().unwrap()
}

fn load(config: &str, routes: &[u8]) -> Result<Config, String> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("r.toml"), config).unwrap();
    fs::write(folder.path().join("routes"), routes).unwrap();
    let shorter = |problem: api::Problem| {
        problem.to_string().replace(&format!("{}/", folder.path().display()), "")
    };
    Config::load(&folder.path().join("r.toml")).map_err(shorter)
}

fn with_routes(routes: &[u8]) -> Result<Vec<String>, String> {
    let second = "[[neighbor]]\nname='j'\nport='core'\nmac='02:00:00:00:01:02'\ninterval='100.66.0.0/16'\naddress='10.0.0.2'";
    let config = load(&format!("route_file = 'routes'\n{}{second}", example()), routes)?;
    let shown = |(prefix, route): &(_, forward::Route)| {
        let names: Vec<_> = route
            .next_hops()
            .iter()
            .map(|next| config.neighbors[next.index()].name.as_str())
            .collect();
        format!("{prefix} {} {}", names.join(","), route.distance)
    };
    Ok(config.routes.iter().map(shown).collect())
}

#[test]
fn the_example_loads_with_the_documented_defaults() {
    let Config { settings, ports, routes, .. } = load(example(), b"").unwrap();
    assert_eq!(
        (settings.mtu, settings.idle_time, settings.shards, routes.len()),
        (1492, 600, 1, 1)
    );
    assert_eq!(
        (settings.limits.hosts, settings.limits.hrt_per_neighbor, settings.limits.drt_per_host),
        (32_768, 8192, 1 << 20)
    );
    assert_eq!(ports[1].tap.as_deref(), Some("pear1"));
}

#[test]
fn ports_are_hashed_unless_that_is_turned_off() {
    let hashes_ports = |line: &str| {
        !load(&format!("{line}\n{}", example()), b"").unwrap().engine.hashes_addresses_only
    };
    let lines = ["", "engine.hash_ports = true", "engine.hash_ports = false"];
    assert_eq!(lines.map(hashes_ports), [true, true, false]);
}

#[test]
fn each_mistake_is_named_at_its_line() {
    let mistakes = [
        ("faces = \"hosts\"", "faces = \"hosts\"\ncolour = 1", 7, "unknown field `colour`"),
        ("\"hosts\"", "\"Hosts\"", 6, "unknown variant `Hosts`"),
        (
            "100.65.0.0/16",
            "100.65.0.0/17",
            19,
            "not the same length as ours (100.64.0.0/16)\n  help: all routers",
        ),
        ("100.65.0.0/16", "10.65.0.0/16", 19, "not within the local scope"),
        ("100.64.0.0/16", "100.64.0.1/16", 1, "write 100.64.0.0/16"),
        ("100.64.0.0/16", "100.64.0.0", 1, "is not an address with a length"),
        (
            "10.0.0.1/30",
            "10.0.0.1/30\", \"10.0.0.9/8",
            13,
            "10.0.0.9/8 overlaps 10.0.0.1/30 on line 13",
        ),
        ("10.0.0.1/30", "100.64.9.1/30", 13, "overlaps the local scope"),
        ("100.64.0.1/24", "100.64.0.0/24", 7, "is an end of its subnet"),
        ("100.64.0.1/24", "100.64.0.1/16\", \"192.0.2.1/24", 7, "leave no aliases"),
        ("faces = \"routers\"", "faces = \"routers\"\nmtu = 1499", 13, "raise it to 1500"),
        ("faces = \"routers\"", "faces = \"routers\"\nmtu = 70000", 13, "must be 576 to 9008"),
        ("faces = \"routers\"", "faces = \"routers\"\ntap = 'pear0'", 13, "that of another port"),
        ("name = \"core\"", "name = \"lan\"", 10, "two ports"),
        ("name = \"i\"", "name = \"\\u001b[2J\"", 16, "a name is 1 to 32"),
        ("port = \"core\"", "port = \"lan\"", 17, "no port \"lan\" that faces routers"),
        ("02:00:00:00:01:01", "ff:ff:ff:ff:ff:ff", 18, "not a unicast MAC"),
        ("via = \"i\"", "via = \"k\"", 23, "no neighbour \"k\"; there are [i]"),
        ("via = \"i\"", "via = []", 23, "needs 1 to 32 next hops"),
        ("distance = 4", "distance = 256", 24, "256 is not a distance"),
        ("distance = 4", "", 23, "has no distance"),
        ("203.0.113.0/24", "100.70.0.0/24", 22, "the local scope"),
        (
            "distance = 4",
            "distance = 4\n[[host]]\naddress = '100.64.0.1'\nmac = '02:00:00:00:00:09'",
            26,
            "not a host's address",
        ),
    ];
    for (old, new, line, says) in mistakes {
        let error = load(&example().replacen(old, new, 1), b"").err().expect(new);
        assert!(
            error.starts_with(&format!("r.toml:{line}: "))
                && error.contains(says)
                && !error.contains('\x1b'),
            "{error}"
        );
    }
}

#[test]
fn neighbors_may_block_but_not_trace_unless_the_lists_say_otherwise() {
    let allowed = |line: &str| {
        let abuse = load(&format!("{line}\n{}", example()), b"")?.abuse;
        let lists = [abuse.accept_blocks, abuse.trust_traceback];
        Ok::<_, String>(lists.map(|list| list.contains("i", forward::PortId(1))))
    };
    assert_eq!(allowed(""), Ok([true, false]));
    assert_eq!(allowed("accept_blocks = []\ntrust_traceback = ['j', 'i']"), Ok([false, true]));
    assert_eq!(
        allowed("accept_blocks = ['i@lan']\ntrust_traceback = ['*@core']"),
        Ok([false, true])
    );
    for (entry, says) in [("i@wan", "there is no port \"wan\""), ("@core", "no neighbour's name")] {
        let error = allowed(&format!("\ntrust_traceback = ['{entry}']")).unwrap_err();
        assert!(error.starts_with("r.toml:2: ") && error.contains(says), "{error}");
    }
}

#[test]
fn a_route_file_may_be_gzip_and_give_next_hops_in_either_way() {
    let text = b"# table\r\n\r\n0.0.0.0/0 j\r\n192.0.2.0/24\tj, i 5 # equal\r\n203.0.113.0/24 10.0.0.2 7\r\n";
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    packed.write_all(text).unwrap();
    for bytes in [&text[..], &packed.finish().unwrap()] {
        assert_eq!(
            with_routes(bytes).unwrap(),
            ["0.0.0.0/0 j 65535", "192.0.2.0/24 i,j 5", "203.0.113.0/24 i,j 7"]
        );
    }
}

#[test]
fn the_packages_example_loads() {
    let packaged = include_str!("../../../packaging/peard.toml").replace("\"key\"", "'routes'");
    let config = load(&packaged, b"a key of sixteen characters\n").unwrap();
    assert_eq!(config.state_dir.to_str(), Some("/var/lib/pear"));
}

#[test]
fn a_character_that_only_looks_right_is_named() {
    for (line, says) in [("name =\u{a0}'a'", "no-break"), ("name = “a”", "typographic quote")] {
        let error = load(&format!("{line}\n{}", example()), b"").err().unwrap();
        assert!(error.starts_with("r.toml:1: ") && error.contains(says), "{error}");
    }
}

#[test]
fn a_bad_route_is_named_at_its_line() {
    for (line, says) in [
        ("192.0.2.0/24", "expected a prefix"),
        ("192.0.2.0/24 via i 4", "expected a prefix"),
        ("192.0.2.1/24 i 4", "the prefix is 192.0.2.0/24"),
        ("192.0.02.0/24 i 4", "is not an address"),
        ("192.0.2.0/24 I 4", "no neighbour \"I\""),
        ("192.0.2.0/24 i four", "is not a distance"),
        ("192.0.2.0/24 i", "has no distance"),
    ] {
        let error = with_routes(format!("\n{line}\n").as_bytes()).unwrap_err();
        assert!(error.starts_with("routes:2: ") && error.contains(says), "{error}");
    }
}

const LIVING: &str = "interval = '100.64.0.0/16'
key = 'sixteen or more letters'
[[port]]
name = 'lan'
device = '0000:03:00.0'
faces = 'hosts'
addresses = ['100.64.0.1/24']
[[port]]
name = 'core'
device = '0000:03:00.0'
vlan = 10
faces = 'routers'
addresses = ['10.0.0.1/30']
[[port]]
name = 'wan'
device = '0000:03:00.1'
faces = 'gateway'
addresses = ['192.0.2.2/30']
[[route]]
prefix = '0.0.0.0/0'
via = '192.0.2.1'
";

#[test]
fn ports_an_interval_and_a_key_are_enough() {
    let config = load(LIVING, b"").unwrap();
    let ports: Vec<_> =
        config.ports.iter().map(|port| (port.trunk, port.vlan, port.key.is_some())).collect();
    assert_eq!(ports, [(0, None, false), (0, Some(10), true), (2, None, true)]);
    assert_eq!(
        (config.kernel_table, config.tap.as_deref(), config.routes[0].1.distance.metric()),
        (Some(254), Some("pear"), 1)
    );
    let from_file = load(
        &LIVING.replace("key = 'sixteen or more letters'", "key_file = 'routes'"),
        b"\xef\xbb\xbfsixteen or more letters\r\n",
    );
    assert_eq!(
        from_file.unwrap().ports[1].key.as_ref().unwrap().bytes(),
        b"sixteen or more letters"
    );
}

#[test]
fn mistakes_about_keys_vlans_and_gateways_are_named_and_show_no_key() {
    for (old, new, line, says) in [
        ("sixteen or more letters", "sixteen?", 2, "16 to 256 characters"),
        ("[[port]]", "key_file = 'routes'\n[[port]]", 3, "not both"),
        (
            "[[port]]",
            "domain.loopbacks = '192.0.2.0/24'\n[[port]]",
            19,
            "overlaps domain.loopbacks",
        ),
        ("[[port]]", "tap = 'pear1'\n[[port]]", 3, "that of another port"),
        ("vlan = 10", "vlan = 4095", 11, "must be 1 to 4094"),
        (
            "03:00.1",
            "03:00.0",
            16,
            "port \"lan\" has this device too, so this one needs another vlan",
        ),
        ("'192.0.2.1'", "'192.0.2.9'", 21, "no neighbour \"192.0.2.9\""),
    ] {
        let error = load(&LIVING.replacen(old, new, 1), b"").err().expect(new);
        assert!(
            error.starts_with(&format!("r.toml:{line}: "))
                && error.contains(says)
                && !error.contains("sixteen"),
            "{error}"
        );
    }
}

#[test]
fn a_clash_is_blamed_on_the_file_that_has_it() {
    let neighbor =
        "[[neighbor]]\nname='j'\nport='core'\nmac='02:00:00:00:01:02'\ninterval='100.66.0.0/16'";
    let config = format!("route_file = 'routes'\n{LIVING}{neighbor}\n");
    let second = "[[route]]\nprefix = '0.0.0.0/0'\nvia = 'j'";
    let error = load(&format!("{config}{second}"), b"").err().unwrap();
    assert!(error.starts_with("r.toml: ") && error.contains("0.0.0.0/0"), "{error}");
    assert!(load(&config, b"0.0.0.0/0 j").err().unwrap().starts_with("routes: "));
}

#[test]
fn a_driver_is_known_by_its_older_name_too() {
    for device in ["net_null0", "eth_null0"] {
        let config = load(&LIVING.replace("0000:03:00.1", device), b"").unwrap();
        assert_eq!(config.ports[2].tap, None);
    }
}

#[test]
fn a_quoted_key_cannot_turn_the_line_round() {
    let error = load(&format!("'a\u{202e}b' = 1\n{LIVING}"), b"").err().unwrap();
    assert!(error.contains(r"`a\u{202e}b`"), "{error}");
}

#[test]
fn the_metric_1024_is_a_distance_in_ipv4_and_none_in_ipv6() {
    let refusal = |line: &str| with_routes(line.as_bytes()).unwrap_err();
    // It is 4 AS hops and no router hop.
    assert!(refusal("default via 10.0.0.2 dev rt-j metric 1024").contains("1024"));
    let routes = with_routes(b"default via fe80::ff:fe00:101 dev rt-i metric 1024 pref medium");
    assert!(routes.unwrap().contains(&"::/0 i 65535".into()));
}

#[test]
fn a_route_file_may_be_csv_or_what_ip_route_or_pearctl_prints() {
    let ip_route = "default via 10.0.0.2 dev rt-j proto static\n\
        10.0.0.0/30 dev rt-j proto kernel scope link src 10.0.0.1\n\
        192.0.2.0/24 proto bird metric 32 cwnd 5\n\
        \tnexthop via 10.0.0.2 dev rt-j weight 1\n\
        \tnexthop via inet6 fe80::ff:fe00:101 dev rt-i weight 1\n\
        192.0.2.0/24 via 10.0.0.2 dev rt-j metric 40\n\
        blackhole 192.0.2.7\n\
        default via fe80::ff:fe00:101 dev rt-i metric 1024 pref medium\n";
    let pearctl = "PREFIX        VIA          DISTANCE  SOURCE\n\
        0.0.0.0/0     j            65535     config\n\
        198.18.0.0/28 lan          1         attached\n\
        192.0.2.0/24  i,j          5         kernel\n\
        192.0.2.7/32  (blackhole)  1         kernel\n\
        ::/0          i            65535     pearctl\n";
    let csv = "\"Prefix\",\"Next hop\",\"Distance\"\r\n0.0.0.0/0,j,\r\n,,\r\n\"192.0.2.0/24\",\"i, j\",\"5\"\r\n\
        192.0.2.7/32,(blackhole)\r\n::/0,i\r\n";
    let semicolons =
        "prefix;via;distance\n0.0.0.0/0;j;\n192.0.2.0/24;i,j;5\n192.0.2.7/32;(blackhole)\n::/0;i\n";
    let comments = "! a\n; b\n// c\n% d\n0.0.0.0/0 j ; e\n192.0.2.0/24 i,j 5 // f\nunreachable 192.0.2.7#g\n::/0 i ! h\n";
    let routes = [
        "0.0.0.0/0 j 65535",
        "192.0.2.0/24 i,j 5",
        "192.0.2.7/32  1",
        "203.0.113.0/24 i 4",
        "::/0 i 65535",
    ];
    for text in [ip_route, pearctl, csv, semicolons, comments] {
        assert_eq!(with_routes(text.as_bytes()).unwrap(), routes, "{text}");
    }
}

#[test]
fn what_bgpdump_prints_is_a_list_of_prefixes_but_no_route_file() {
    let text = "TABLE_DUMP2|1400824800|B|192.0.2.1|64496|198.51.100.0/24|64496 64497|IGP|192.0.2.1|0|0||NAG||\n";
    let error = with_routes(text.as_bytes()).unwrap_err();
    assert!(error.starts_with("routes:1: this is the output of bgpdump -m"), "{error}");

    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(
        &file,
        format!("{text}192.0.2.0/24,AS64496,Example\n203.0.113.9 dev eth0 scope link\n::/0\n"),
    )
    .unwrap();
    let prefixes = api::route_list::prefixes(file.path()).unwrap();
    assert_eq!(format!("{prefixes:?}"), "[198.51.100.0/24, 192.0.2.0/24, 203.0.113.9/32, ::/0]");
}

#[test]
fn zebra_is_heard_only_on_a_loopback_address() {
    let fpm = |value: &str| load(&format!("fpm = {value}\n{}", example()), b"").map(|it| it.fpm);
    assert_eq!(fpm("true"), Ok("127.0.0.1:2620".parse().ok()));
    assert_eq!(fpm("false"), Ok(None));
    assert!(fpm("'0.0.0.0:2620'").unwrap_err().starts_with("r.toml:1: fpm has no authentication"));
}

#[test]
fn a_line_that_would_be_misread_is_refused() {
    for (line, says) in [
        ("192.0.2.0/24 via 10.0.0.2 dev a table 100 metric 3", "another table"),
        ("192.0.2.0/24 nhid 7 via 10.0.0.2 dev a proto ospf metric 20", "route of FRR's"),
        ("route 192.0.2.0/24 via 10.0.0.2;", "expected a prefix"),
    ] {
        let error = with_routes(line.as_bytes()).unwrap_err();
        assert!(error.starts_with("routes:1: ") && error.contains(says), "{error}");
    }
}

#[test]
fn a_neighbors_link_local_address_is_not_taken_for_a_gateways() {
    let gateway = "[[port]]\nname = 'out'\ndevice = 'net_null'\nfaces = 'gateway'";
    let config = format!("route_file = 'routes'\n{}{gateway}", example());
    let routes = load(&config, b"::/0 fe80::1\n2001:db8::/32 fe80::ff:fe00:101 3").unwrap().routes;
    assert_eq!(Vec::from_iter(routes.iter().map(|it| it.1.next_hops().len())), [1, 0, 1]);
}
