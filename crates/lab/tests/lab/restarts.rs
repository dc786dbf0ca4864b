//! Routers stop and crash under traffic.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    sync::{
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::Duration,
};

use crate::support::{LoadGenerator, Network, StopOnDrop, TIMEOUT, eventually};

const PATH: [&str; 4] = ["p", "i", "n", "y"];
const ROUTERS: [&str; 5] = ["p", "q", "i", "n", "y"];

#[test]
fn a_download_survives_a_kill_and_a_stop_of_each_router_on_its_path() {
    let each = PATH.map(|it| [format!("restart {it} --kill"), format!("restart {it}")]);
    let steps = each.concat().into_iter().map(|step| format!("pear-lab {step}"));
    download_across(&Network::up("paper"), steps);
}

/// All in one outage, because OSPF and TCP's back-off make each last for many seconds.
#[test]
fn a_download_survives_kills_with_hellos_and_bird_too() {
    let kills = PATH.map(|router| format!("pear-lab restart {router} --kill"));
    download_across(&Network::with_bird("paper"), [kills.join("; ")]);
}

/// One download of each family goes on after each of the commands, and ends with the right hash.
fn download_across(network: &Network, commands: impl IntoIterator<Item = String>) {
    let done = &AtomicBool::new(false);
    let size = |network: &Network, name: &str| {
        let path = network.folder().join(format!("{name}.{}", network.family));
        fs::metadata(path).map_or(0, |file| file.len())
    };
    // Waits for bytes that the server has yet to send.
    let expect_progress = |when: &str| {
        for network in network.families() {
            let sent = size(&network, "original");
            eventually(&format!("it goes on {when}"), || size(&network, "copy") > sent);
        }
    };
    thread::scope(|scope| {
        let _done = StopOnDrop(done);
        for network in network.families() {
            let bind = || Ok(TcpListener::bind((network.ip("d"), 80))?);
            let listener = network.lab.within("d", bind).unwrap();
            let original = network.folder().join(format!("original.{}", network.family));
            // Not scoped: if curl never comes, this never ends.
            let (sender, accepted) = mpsc::channel();
            thread::spawn(move || sender.send(listener.accept()));
            scope.spawn(move || {
                let (stream, _) = accepted.recv_timeout(TIMEOUT).unwrap().unwrap();
                serve(&stream, File::create(original).unwrap(), done);
            });
            scope.spawn(move || {
                let (family, url) = (network.family, network.url(network.ip("d")));
                let limits = "--speed-limit 1 --speed-time 90";
                network.run(
                    "h",
                    &format!("curl -q -sSN --noproxy '*' {limits} -o copy.{family} '{url}'"),
                );
            });
        }
        expect_progress("at first");
        for command in commands {
            network.shell(&command);
            expect_progress(&format!("after {command}"));
        }
    });
    for network in network.families() {
        let hash = |name| network.shell(&format!("sha256sum <{name}.{}", network.family));
        assert_eq!(hash("copy"), hash("original"));
    }
}

/// Answers a request with random bytes, slowly, until told to stop.
fn serve(mut stream: &TcpStream, mut original: File, done: &AtomicBool) {
    BufReader::new(stream).lines().find(|line| line.as_ref().unwrap().is_empty());
    stream.set_write_timeout(Some(TIMEOUT)).unwrap();
    stream.write_all(b"HTTP/1.0 200 OK\r\n\r\n").unwrap();
    let mut chunk = [0; 8192];
    while !done.load(Relaxed) {
        rand::fill(&mut chunk);
        original.write_all(&chunk).unwrap();
        stream.write_all(&chunk).unwrap();
        thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn a_few_kills_under_load_misdeliver_nothing() {
    kill_under_load(ROUTERS.into_iter());
}

#[test]
#[ignore = "takes minutes: see docs/testing.md"]
fn a_hundred_random_kills_under_load_misdeliver_nothing() {
    kill_under_load((0..100).map(|_| ROUTERS[rand::random_range(..ROUTERS.len())]));
}

fn kill_under_load(victims: impl ExactSizeIterator<Item = &'static str>) {
    const AT_FIRST: usize = 20;
    let (network, kills) = (Network::paper_with_interval_len(23), victims.len());
    let load = LoadGenerator::new(
        &network,
        &["h", "g"],
        AT_FIRST + kills,
        LoadGenerator::LONG_REPEAT_TIME,
    );
    load.during(|| {
        for (count, router) in (1..).zip(victims) {
            // The newcomer's entries are in use, but may not have been written yet.
            load.set_senders(0..AT_FIRST + count);
            thread::sleep(Duration::from_millis(rand::random_range(20..200)));
            network.shell(&format!("pear-lab restart {router} --kill"));
            if count % 5 == 0 {
                load.expect_answers(&format!("after kill {count}"));
            }
        }
    });
    println!("{kills} kills, {load}");
}
