//! The daemon on its host: privileges, secrets, the service manager, and a worker that hangs.

use std::{
    fs::{self, File, Permissions},
    os::unix::{fs::PermissionsExt, net::UnixDatagram},
    time::Duration,
};

use nix::{
    sys::{signal::Signal, stat::Mode},
    unistd::{User, mkfifo},
};

use crate::{CONFIG, PEARD, Router, folder, run};

/// What each thread's status says of `key`.
fn of_threads(router: &Router, key: &str) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{}/task", router.0.id())).unwrap();
    let statuses = threads.flat_map(|thread| fs::read_to_string(thread?.path().join("status")));
    let value = |status: String| {
        status.lines().find_map(|line| line.strip_prefix(key)).unwrap().trim().into()
    };
    statuses.map(value).collect()
}

/// This one needs root.
#[test]
fn no_thread_keeps_a_capability_or_the_first_user() {
    let nobody = User::from_name("nobody").unwrap().unwrap().uid.as_raw();
    for (line, user) in [("", 0), ("user = 'nobody'", nobody)] {
        let folder = folder(&format!("{line}\n{CONFIG}"));
        fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
        for file in ["r.toml", "routes"] {
            fs::set_permissions(folder.path().join(file), Permissions::from_mode(0o644)).unwrap();
        }
        let mut router = Router::start(folder.path());
        router.pearctl("reload").unwrap();
        let (none, ids) = ("0".repeat(16), format!("{user}\t{user}\t{user}\t{user}"));
        for (key, due) in
            [("CapPrm:", &*none), ("CapAmb:", &none), ("NoNewPrivs:", "1"), ("Uid:", &ids)]
        {
            let values = of_threads(&router, key);
            assert!(values.len() >= 5 && values.iter().all(|it| it == due), "{key} {values:?}");
        }
        router.stop();
    }
    let folder = folder(&format!("user = 'no-such-user'\n{CONFIG}"));
    assert!(run(folder.path(), PEARD, "r.toml").unwrap_err().contains("help: make one: useradd"));
}

#[test]
fn a_key_shows_nowhere_and_a_file_that_all_can_read_is_pointed_out() {
    const KEY: &str = "correct-horse-battery-staple";
    let config =
        CONFIG.replace("faces = 'routers'", "faces = 'routers'\naddresses = ['10.0.0.1/30']");
    let config = format!("key = '{KEY}'\nlog_level = 'debug'\n{config}");
    let (folder, mut said) = (folder(&config), String::new());
    let (router, file) = (Router::start(folder.path()), folder.path().join("r.toml"));
    fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
    for (mode, warnings) in [(0o640, 0), (0o644, 1)] {
        fs::set_permissions(&file, Permissions::from_mode(mode)).unwrap();
        let before = router.log().len();
        router.pearctl("reload").unwrap();
        assert_eq!(router.log()[before..].matches("every user can read it").count(), warnings);
    }
    for table in
        "routes neighbors hosts hrt drt ports drops blocks talkers provenance stats".split(' ')
    {
        said += &router.show(table).to_string();
    }
    for mistake in [format!("{KEY}\n"), format!("{KEY}' '"), format!("{KEY}'\nkey = '{KEY}")] {
        fs::write(&file, config.replace(KEY, &mistake)).unwrap();
        said += &router.pearctl("reload").unwrap_err();
    }
    said += &router.log();
    assert!(said.contains("r.toml:1: ") && !said.contains("horse"), "{said}");
}

#[test]
fn the_service_manager_hears_of_the_start_a_reload_and_the_stop() {
    let folder = folder(CONFIG);
    let socket = folder.path().join("notify");
    let manager = UnixDatagram::bind(&socket).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let variables = [("NOTIFY_SOCKET", socket.to_str().unwrap()), ("WATCHDOG_USEC", "30000000")];
    let router = Router::start_with(folder.path(), &variables);
    let next = || {
        let mut message = [0; 64];
        let len = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).lines().next().unwrap().to_owned()
    };
    let news = || std::iter::repeat_with(next).take(60).find(|it| it != "WATCHDOG=1").unwrap();
    assert_eq!([news(), next()], ["READY=1", "WATCHDOG=1"]);
    router.signal(Signal::SIGHUP);
    assert_eq!([news(), news()], ["RELOADING=1", "READY=1"]);
    router.signal(Signal::SIGTERM);
    assert_eq!(news(), "STOPPING=1");
}

#[test]
fn a_worker_that_its_device_blocks_is_reported() {
    let folder = folder(&CONFIG.replace("rx_pcap=in.pcap", "rx_pcap=in.pcap,infinite_rx=1"));
    let pipe = folder.path().join("out.pcap");
    mkfifo(&pipe, Mode::S_IRWXU).unwrap();
    let _never_read = File::options().read(true).write(true).open(pipe).unwrap();
    let router = Router::start(folder.path());
    router.expect_log("has hung for 3 seconds");
    assert_eq!(router.show("routes 203.0.113.1")[0]["distance"], 4);
}
