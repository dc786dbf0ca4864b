use std::fs;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::{CONFIG, Router, folder};

fn routes(router: &Router) -> Vec<String> {
    let (routes, word) =
        (router.show("routes"), |value: &Value| value.as_str().unwrap().to_owned());
    let routes = routes.as_array().unwrap().iter().filter(|route| route["source"] != "attached");
    routes.map(|route| word(&route["prefix"]) + " " + &word(&route["via"][0])).collect()
}

#[test]
fn a_reload_applies_all_of_a_change_or_none() {
    let folder = folder(CONFIG);
    let router = Router::start(folder.path());
    let write = |config: &str, routes: &str| {
        fs::write(folder.path().join("r.toml"), config).unwrap();
        fs::write(folder.path().join("routes"), routes).unwrap();
    };
    router.pearctl("route add 192.0.2.0/24 via i distance 3").unwrap();
    // It comes first in the file, and so has another number there than in the router.
    let j = "[[neighbor]]\nname = 'j'\nport = 'core'\nmac = '02:00:00:00:01:02'\ninterval = '100.66.0.0/16'\n";
    let (config, new) =
        (CONFIG.replace("[[neighbor]]", &format!("{j}[[neighbor]]")), "198.51.100.0/24 j 2\n");

    for (config, more, says) in [
        (config.clone(), "nonsense", "routes:2: "),
        (format!("colour = 'red'\n{config}"), "", "r.toml:1: "),
        (format!("domain.mtu = 1400\n{config}"), "", "only a restart can change domain.mtu\n"),
        (config.replace("back.pcap", "b.pcap"), "", "only a restart can change port.lan.device\n"),
        (config.replace("'lan'", "'wan'"), "", "only a restart can change the list of ports\n"),
    ] {
        write(&config, &format!("{new}{more}"));
        let error = router.pearctl("reload").unwrap_err();
        assert!(error.contains(says), "{error}");
        assert_eq!(routes(&router), ["192.0.2.0/24 i", "203.0.113.0/24 i"]);
        assert_eq!(router.show("neighbors").as_array().unwrap().len(), 1);
    }
    write(&config, new);
    assert_eq!(router.pearctl("reload").unwrap(), "reloaded: routes set 1, routes removed 1\n");
    assert_eq!(routes(&router), ["192.0.2.0/24 i", "198.51.100.0/24 j"]);

    write(&(config.split_once(j).unwrap().0.to_owned() + j), new);
    router.pearctl("reload").unwrap();
    assert_eq!(routes(&router), ["198.51.100.0/24 j"], "the operator's route went with i");
    assert_eq!(router.show("neighbors").as_array().unwrap().len(), 1);
}

#[test]
fn sighup_reloads_too_and_a_flood_of_lines_is_cut_short_and_counted() {
    let folder = folder(CONFIG);
    let mut router = Router::start(folder.path());
    fs::write(folder.path().join("r.toml"), format!("log_format = 'json'\n{CONFIG}")).unwrap();
    router.signal(Signal::SIGHUP);
    router.expect_log(r#""message":"reloaded""#);

    for _ in 0..50 {
        router.pearctl("route add 192.0.2.0/24 via i distance 3").unwrap();
    }
    router.stop();
    let log = router.log();
    let lines = log.lines().filter(|line| line.contains("route to 192.0.2.0/24 set"));
    let lines: Vec<Value> = lines.map(|line| line.parse().unwrap()).collect();
    assert_eq!(lines[0]["fields"], json!({"prefix": "192.0.2.0/24"}));
    let stands_for = |line: &Value| line["fields"]["left_out"].as_u64().unwrap_or(1);
    assert!(lines.len() < 50 && lines.iter().map(stands_for).sum::<u64>() == 50, "{log}");
}
