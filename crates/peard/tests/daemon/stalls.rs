//! Readers, clients and files that stall. None of them may hold up the router.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    net::Shutdown,
    os::{
        linux::net::SocketAddrExt,
        unix::{
            fs::OpenOptionsExt,
            net::{SocketAddr, UnixDatagram, UnixStream},
        },
    },
    path::Path,
    process::Command,
    time::Duration,
};

use api::control::{DrtEntry, Reply};
use ipnet::Ipv4Net;
use nix::{
    fcntl::OFlag,
    sys::{signal::Signal, stat::Mode},
    unistd::mkfifo,
};
use serde_json::Value;
use wire::{Mac, build};

use crate::{CONFIG, PEARD, Router, eventually, folder, pcap};

/// One less than the router takes, so that there is room for `pearctl`.
const STALLED_CLIENTS: usize = 31;

/// Makes a pipe that is open for both reading and writing, and that never blocks this end.
fn pipe(path: &Path) -> File {
    mkfifo(path, Mode::S_IRWXU).unwrap();
    File::options()
        .read(true)
        .write(true)
        .custom_flags(OFlag::O_NONBLOCK.bits())
        .open(path)
        .unwrap()
}

fn stop_in_time(router: &mut Router) {
    router.signal(Signal::SIGTERM);
    eventually("the router has stopped", || router.0.try_wait().unwrap().is_some());
    assert_eq!(router.0.wait().unwrap().code(), Some(0));
}

fn request(folder: &Path, line: &str) -> UnixStream {
    let mut stream = UnixStream::connect(folder.join("control")).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    writeln!(stream, "{line}").unwrap();
    stream
}

fn ask(folder: &Path, line: &str) -> String {
    io::read_to_string(request(folder, line)).unwrap()
}

fn resident_mib(router: &Router) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", router.0.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() >> 10
}

/// Returns clients that have asked for a table, and have stopped reading in the middle of it.
fn stall_clients(router: &Router, command: &str) -> Vec<UnixStream> {
    let before = resident_mib(router);
    let begin = |_| request(router.1, &format!(r#"{{"command": "{command}"}}"#));
    let mut clients: Vec<_> = (0..STALLED_CLIENTS + 1).map(begin).collect();
    for client in &mut clients {
        let mut start = [0; 8];
        client.read_exact(&mut start).unwrap();
        assert_eq!(&start, br#"{"ok":[{"#);
    }
    let growth = resident_mib(router).saturating_sub(before);
    println!("{} clients of {command} cost {growth} MiB", clients.len());
    assert!(growth < 100, "{growth} MiB");
    // The last one reads on to the end, and so frees its place.
    let mut rest = Vec::new();
    clients.pop().unwrap().read_to_end(&mut rest).unwrap();
    assert!(rest.ends_with(b"}]}\n"));
    clients
}

#[test]
fn a_log_that_nobody_reads_stops_nothing_and_its_lost_lines_are_counted() {
    const COMMANDS: usize = 15_000;
    let config = CONFIG.replace("rx_pcap=in.pcap", "rx_pcap=in.pcap,infinite_rx=1");
    let config = config.replace("net_pcap1,tx_pcap=out.pcap", "net_null1,no-rx=1");
    let config =
        config.replace("faces = 'routers'", "faces = 'routers'\nkey = 'sixteen characters'");
    let folder = folder(&format!("log_level = 'error'\ndomain.hello_interval = 50\n{config}"));
    let mut log = pipe(&folder.path().join("log"));
    let fill = |log: &mut File| while log.write(b"\n").is_ok() {};
    fill(&mut log);
    let mut peard = Command::new(PEARD);
    peard
        .arg("r.toml")
        .current_dir(&folder)
        .stderr(File::create(folder.path().join("log")).unwrap());
    let mut router = Router(peard.spawn().unwrap(), folder.path());
    eventually("the router answers", || router.pearctl("show ports").is_ok());

    // Each of these leaves an audit line, which no limit leaves out. Together they overflow the queue.
    let far = "2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff";
    let traceback = format!(r#"{{"command": "traceback", "alias": "{far}", "server": "{far}"}}"#);
    for _ in 0..2 * COMMANDS {
        let reply = ask(folder.path(), &traceback);
        assert!(reply.contains("is no alias"), "{reply}");
    }
    let count = |what: &str| router.show("ports")[1][what].as_u64().unwrap();
    let (hellos, sent) = (count("made"), count("sent"));
    eventually("hellos go on", || count("made") > hellos + 5);
    eventually("forwarding goes on", || count("sent") > sent + 1000);

    let mut text = Vec::new();
    let mut is_all_told = || {
        let _ = log.read_to_end(&mut text);
        let text = String::from_utf8_lossy(&text);
        let lost = text.split_once("[lost=").and_then(|(_, rest)| rest.split_once(']'));
        let Some((lost, _)) = lost else { return false };
        let written = text.matches("audit: traceback by pearctl").count();
        assert_eq!(written + lost.parse::<usize>().unwrap(), 2 * COMMANDS);
        assert!(written > COMMANDS);
        true
    };
    eventually("the log tells of its lost lines", &mut is_all_told);

    fill(&mut log);
    router.pearctl("route add 192.0.2.0/24 via i distance 3").unwrap();
    stop_in_time(&mut router);
}

#[test]
fn a_clients_place_is_free_once_the_router_has_hung_up_and_not_before() {
    let folder = folder(CONFIG);
    let _router = Router::start(folder.path());
    let connect = || UnixStream::connect(folder.path().join("control")).unwrap();
    let _silent: Vec<_> = (0..STALLED_CLIENTS).map(|_| connect()).collect();
    let last = connect();
    let refusal = io::read_to_string(connect()).unwrap();
    assert_eq!(refusal, "{\"error\":\"the router has 32 clients already\"}\n");

    last.shutdown(Shutdown::Write).unwrap();
    io::read_to_string(last).unwrap();
    for _ in 0..5000 {
        assert_eq!(ask(folder.path(), r#"{"command": "show-drt"}"#), "{\"ok\":[]}\n");
    }
}

#[test]
fn clients_that_stall_in_a_full_table_cost_little_and_hold_up_no_route() {
    let prefixes: Vec<Ipv4Net> = testdata::full_table();
    let folder = folder(CONFIG);
    let routes: String = prefixes.iter().map(|prefix| format!("{prefix} i 9\n")).collect();
    fs::write(folder.path().join("routes"), routes).unwrap();
    let router = Router::start(folder.path());
    let mut clients = stall_clients(&router, "show-routes");

    // A listing that was begun before has this route, since it has not come so far. So it was not copied whole,
    // and held no lock while it stalled.
    eventually("the route is added", || {
        router.pearctl("route add 2001:db8::/32 via i distance 3").is_ok()
    });
    let mut rest = String::new();
    clients[0].read_to_string(&mut rest).unwrap();
    assert_eq!(rest.matches(r#""source":"config""#).count(), prefixes.len());
    assert!(rest.ends_with("\"source\":\"pearctl\"}]}\n"), "{}", &rest[rest.len() - 100..]);
}

#[test]
fn clients_that_stall_in_a_large_drt_cost_little_and_one_that_reads_gets_it_in_order() {
    const CLIENTS: u32 = 2000;
    const SERVERS: u32 = 100;
    let servers = "[[port]]\nname = 'servers'\ndevice = 'net_null2,no-rx=1'\nfaces = 'hosts'\naddresses = ['198.18.0.1/24']";
    let mut config = CONFIG.replace("100.64.0.1/24", "100.64.0.1/20") + servers;
    config += "\n[limits]\ndrt = 1048576\ndrt_per_router = 524288\n";
    let mut frames = Vec::new();
    for server in 2..2 + SERVERS as u8 {
        config += &format!(
            "[[host]]\naddress = '198.18.0.{server}'\nmac = '02:00:00:00:02:{server:02x}'\n"
        );
        for [.., high, low] in (2..2 + CLIENTS).map(u32::to_be_bytes) {
            let datagram =
                build::udp(([100, 64, high, low], 9), ([198, 18, 0, server], 9), b"hello");
            frames.push(build::frame(
                Mac([2, 0, 0, 1, high, low]),
                Mac([2, 0, 0, 0, 0, 1]),
                &datagram,
            ));
        }
    }
    let folder = folder(&config);
    fs::write(folder.path().join("in.pcap"), pcap(&frames)).unwrap();
    let router = Router::start(folder.path());
    router.wait_until("ports", |ports: &Value| ports[2]["sent"] == CLIENTS * SERVERS);
    let _clients = stall_clients(&router, "show-drt");

    // The others hold most of the memory for pages, so this listing takes many.
    let reply = ask(folder.path(), r#"{"command": "show-drt"}"#);
    let Reply::<Vec<DrtEntry>>::Ok(rows) = serde_json::from_str(&reply).unwrap() else {
        panic!("{reply}")
    };
    assert_eq!(rows.len() as u32, CLIENTS * SERVERS);
    assert!(rows.is_sorted_by(|a, b| (a.destination, a.alias) < (b.destination, b.alias)));
}

#[test]
fn a_reload_that_hangs_on_its_files_holds_up_neither_routes_nor_the_stop() {
    let folder = folder(CONFIG);
    let mut router = Router::start(folder.path());
    let routes = folder.path().join("routes");
    fs::remove_file(&routes).unwrap();
    mkfifo(&routes, Mode::S_IRWXU).unwrap();
    let mut reload = request(folder.path(), r#"{"command": "reload"}"#);
    // This waits until the router has opened the other end.
    let _never_written = File::create(&routes).unwrap();

    router.pearctl("route add 192.0.2.0/24 via i distance 3").unwrap();
    router.pearctl("rekey").unwrap();
    stop_in_time(&mut router);
    let mut reply = String::new();
    reload.read_to_string(&mut reply).unwrap();
    assert!(!reply.contains("\"ok\""), "{reply}");
}

#[test]
fn a_service_manager_that_does_not_read_holds_up_no_reload_and_may_have_an_abstract_socket() {
    let folder = folder(CONFIG);
    let name = format!("pear-test-{}", std::process::id());
    let address = SocketAddr::from_abstract_name(&name).unwrap();
    let manager = UnixDatagram::bind_addr(&address).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut router = Router::start_with(folder.path(), &[("NOTIFY_SOCKET", &format!("@{name}"))]);
    let mut message = [0; 64];
    let len = manager.recv(&mut message).unwrap();
    assert_eq!(&message[..len], b"READY=1\n");

    // One sender can run out of its own buffer before the manager's queue is full.
    let send = || {
        let filler = UnixDatagram::unbound().unwrap();
        filler.set_nonblocking(true).unwrap();
        filler.send_to_addr(b"", &address).is_ok()
    };
    while send() {}
    for _ in 0..40 {
        router.pearctl("reload").unwrap();
    }
    assert!(
        router.log().contains("cannot notify the service manager: it does not read its socket")
    );
    stop_in_time(&mut router);
}
