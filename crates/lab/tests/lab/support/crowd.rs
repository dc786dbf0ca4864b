//! Many clients that keep writing to d, which answers at once and again later.
//!
//! All use one port, so an answer that goes astray finds it open.

use std::{
    collections::HashMap,
    fmt,
    net::{IpAddr, SocketAddr, UdpSocket},
    ops::Range,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use super::{Family, Network, StopOnDrop, eventually, waiting};

const PORT: u16 = 7000;
const PAUSE: Duration = Duration::from_millis(20);
/// Two hours' worth.
const MOST_ROUNDS: u64 = 360_000;
/// Each alias gets a late answer in one of so many rounds.
const LATE: u64 = 5;

pub struct Crowd {
    clients: Vec<Client>,
    /// By family.
    servers: Vec<UdpSocket>,
    /// For how long after a question the server repeats its answer.
    memory: Duration,
    writers: Mutex<Range<usize>>,
    round: AtomicU64,
    questions: AtomicU64,
    answers: AtomicU64,
}

struct Client {
    socket: UdpSocket,
    address: IpAddr,
    /// The latest round whose question was answered.
    answered: AtomicU64,
}

impl Crowd {
    /// Within twice the default idle time, for which no answer may go astray.
    pub const LONG_MEMORY: Duration = Duration::from_secs(1000);

    /// So many addresses, of each family and host in turn. None of them writes yet.
    pub fn new(network: &Network, hosts: &[&str], size: usize, memory: Duration) -> Self {
        let plan = network.lab.plan().unwrap();
        let clients = (0..size).map(|nth| {
            let (network, host) =
                (network.over(Family::BOTH[nth % 2]), hosts[nth / 2 % hosts.len()]);
            let address = network.subnet(host).hosts().nth(10 + nth / 2).unwrap();
            let option = network.family.pick("", "nodad");
            let interface = &plan.node(host).unwrap().interfaces[0].name;
            network.run(host, &format!("ip address add {address} dev {interface} {option}"));
            let socket = network.socket_at(host, (address, PORT).into());
            Client { socket, address, answered: 0.into() }
        });
        Self {
            clients: clients.collect(),
            servers: network.families().map(|it| it.socket("d")).collect(),
            memory,
            writers: Mutex::new(0..0),
            round: 0.into(),
            questions: 0.into(),
            answers: 0.into(),
        }
    }

    /// Keeps the traffic up during `work`, and fails if any answer reaches the wrong client.
    pub fn during(&self, work: impl FnOnce()) {
        let stop = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| self.talk(&stop));
            let _stop = StopOnDrop(&stop);
            work();
        });
    }

    /// Chooses who writes. Numbers past the last client start again at the first.
    pub fn let_write(&self, clients: Range<usize>) {
        *self.writers.lock().unwrap() = clients;
    }

    /// Waits until each that writes has the answer to a question from now on.
    #[track_caller]
    pub fn expect_answers(&self, when: &str) {
        let now = self.round.load(Relaxed);
        for client in self.writers() {
            let what = format!("{} is answered {when}", client.address);
            eventually(&what, || client.answered.load(Relaxed) > now);
        }
    }

    fn writers(&self) -> impl Iterator<Item = &Client> {
        self.writers.lock().unwrap().clone().map(|nth| &self.clients[nth % self.clients.len()])
    }

    fn talk(&self, stop: &AtomicBool) {
        let server_for = |address: IpAddr| &self.servers[usize::from(address.is_ipv6())];
        // By alias and client, so that one who takes over an alias gets its predecessor's answers.
        let mut asked: HashMap<(SocketAddr, String), Instant> = HashMap::new();
        for round in (1..MOST_ROUNDS).take_while(|_| !stop.load(Relaxed)) {
            self.round.store(round, Relaxed);
            // A send that fails is one more loss.
            for Client { socket, address, .. } in self.writers() {
                let server = server_for(*address).local_addr().unwrap();
                let _ = socket.send_to(format!("{address} {round}").as_bytes(), server);
                self.questions.fetch_add(1, Relaxed);
            }
            for (question, alias) in self.servers.iter().flat_map(waiting) {
                let _ = server_for(alias.ip()).send_to(question.as_bytes(), alias);
                asked.insert((alias, question.split_once(' ').unwrap().0.into()), Instant::now());
            }
            asked.retain(|_, when| when.elapsed() < self.memory);
            for (alias, client) in asked.keys().skip((round % LATE) as usize).step_by(LATE as usize)
            {
                let _ = server_for(alias.ip()).send_to(format!("{client} 0").as_bytes(), alias);
            }
            for Client { socket, address, answered } in &self.clients {
                for (answer, _) in waiting(socket) {
                    let (asker, round) = answer.split_once(' ').unwrap();
                    assert_eq!(asker, address.to_string(), "an answer went astray");
                    answered.fetch_max(round.parse().unwrap(), Relaxed);
                    self.answers.fetch_add(1, Relaxed);
                }
            }
            thread::sleep(PAUSE);
        }
    }
}

impl fmt::Display for Crowd {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let [questions, answers] = [&self.questions, &self.answers].map(|it| it.load(Relaxed));
        write!(out, "{questions} questions, {answers} answers to the right client")
    }
}
