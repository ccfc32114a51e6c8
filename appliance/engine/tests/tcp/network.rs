//! A client and a server with both engines between them, and a known delay on each side. Times are in microseconds.

use std::collections::BTreeMap;
use std::sync::Arc;

use fairwire_engine::{CompiledPolicy, Departure, Dropped, Engine, Port, Report, Setup};
use fairwire_policy::Direction;
use fairwire_sched::Nanos;

use crate::host::{Habits, Host, MSS, Segment};

/// Indices: the server sends downloads across the WAN, and the client sends uploads across the LAN.
pub const DOWNLOAD: usize = 0;
pub const UPLOAD: usize = 1;

/// `rest` continues the `[link]` table. The client is 10.0.0.1.
pub fn compile(rest: &str) -> Arc<CompiledPolicy> {
    let text = format!("[link]\ndownload = \"50mbit\"\nupload = \"20mbit\"\nbuffer_packets = 2000\n{rest}");
    CompiledPolicy::new(text.parse().unwrap_or_else(|faults| panic!("{faults}\n{text}")))
}

pub fn engines<T>(compiled: &Arc<CompiledPolicy>) -> [Engine<T>; 2] {
    let setups = [Direction::Download, Direction::Upload].map(|direction| Setup::new(compiled, direction));
    let [mut download, mut upload] = setups.map(|setup| Engine::new(Arc::clone(compiled), setup, Nanos(0)));
    download.pair_with(&mut upload);
    [download, upload]
}

/// The headers of a segment between 10.0.0.`host` at `port` and a server, and the length of its frame.
pub fn frame(direction: usize, host: u8, port: u16, segment: &Segment) -> (Vec<u8>, u32) {
    let word = |number: u64| (number as u32).to_be_bytes();
    let timestamps = segment.timestamps.map(|(value, echo)| [[1, 1, 8, 10], word(value), word(echo)]);
    let sack = segment.sack.then(|| [[1, 1, 5, 10], word(segment.ack + MSS), word(segment.ack + 2 * MSS)]);
    let options: Vec<u8> = timestamps.into_iter().chain(sack).flatten().flatten().collect();
    let ip_len = 40 + options.len() as u16 + segment.len as u16;
    let (addresses, ports) = ([[192, 0, 2, 1], [10, 0, 0, host]], [443, port].map(u16::to_be_bytes));
    let parts: [&[u8]; 13] = [
        &[0; 12],
        &[8, 0, 0x45, 0],
        &ip_len.to_be_bytes(),
        &[0, 0, 0x40, 0, 64, 6, 0, 0],
        &addresses[direction],
        &addresses[1 - direction],
        &ports[direction],
        &ports[1 - direction],
        &word(segment.seq),
        &word(segment.ack),
        &[(5 + options.len() as u8 / 4) << 4, segment.flags],
        &[0xff, 0xff, 0, 0, 0, 0],
        &options,
    ];
    (parts.concat(), 14 + u32::from(ip_len))
}

/// Turns segments into frames, and collects those that leave.
struct Outlet {
    direction: usize,
    head: Vec<u8>,
    sent: Vec<Segment>,
}

impl Port<Segment> for Outlet {
    fn read(&mut self, segment: &Segment) -> (&[u8], u32) {
        let (head, len) = frame(self.direction, 1, 5000, segment);
        self.head = head;
        (&self.head, len)
    }

    fn can_send(&self) -> bool {
        true
    }

    fn send(&mut self, departure: Departure<Segment>) {
        self.sent.push(departure.frame);
    }

    fn discard(&mut self, _: Dropped<Segment>) {}
}

enum Stop {
    Engine,
    Receiver,
}

pub struct Network {
    pub engines: [Engine<Segment>; 2],
    /// The sender of each direction.
    hosts: [Host; 2],
    /// The round trip from the engines to each direction's receiver.
    pub round_trips: [u64; 2],
    /// The chance that a packet is lost before it reaches its engine, and after it has left.
    pub loss: [f64; 2],
    /// The chance that new data reaches its engine late, by a quarter of the whole round trip.
    pub reordering: f64,
    /// Until this time, packets go round the engines.
    pub bypassed_until: u64,
    /// The retransmissions that have reached each engine.
    pub retransmissions: [u64; 2],
    pub now: u64,
    in_flight: BTreeMap<(u64, u64), (usize, Stop, Segment)>,
    launched: u64,
    random: fastrand::Rng,
}

impl Network {
    pub fn new(compiled: &Arc<CompiledPolicy>, server: Habits, client: Habits, round_trips: [u64; 2]) -> Self {
        let mut hosts = [server, client].map(Host::new);
        hosts[UPLOAD].connect(0);
        Self {
            engines: engines(compiled),
            hosts,
            round_trips,
            loss: [0.0; 2],
            reordering: 0.0,
            bypassed_until: 0,
            retransmissions: [0; 2],
            now: 0,
            in_flight: BTreeMap::new(),
            launched: 0,
            random: fastrand::Rng::with_seed(7),
        }
    }

    pub fn run_for(&mut self, duration: u64) -> Report {
        let end = self.now + duration;
        while self.now < end {
            self.deliver();
            [DOWNLOAD, UPLOAD].into_iter().for_each(|direction| self.send(direction));
            let departures = self.engines.iter().filter_map(|engine| engine.next_departure(self.time()));
            let timers = self.hosts.iter().filter_map(Host::next_timer);
            let arrival = self.in_flight.keys().next().map(|&(time, _)| time);
            let next = departures.map(|time| time.0.div_ceil(1000)).chain(timers).chain(arrival).min();
            self.now = next.unwrap_or(end).clamp(self.now, end);
        }
        let now = self.time();
        let [download, upload] = self.engines.each_mut().map(|engine| engine.snapshot(now).report());
        Report { download, upload }
    }

    pub fn time(&self) -> Nanos {
        Nanos(self.now * 1000)
    }

    fn deliver(&mut self) {
        while let Some(entry) = self.in_flight.first_entry().filter(|entry| entry.key().0 <= self.now) {
            match entry.remove() {
                (direction, Stop::Receiver, segment) => self.hosts[1 - direction].receive(self.now, segment),
                (direction, Stop::Engine, segment) if self.now < self.bypassed_until => {
                    self.launch(direction, Stop::Receiver, segment);
                }
                (direction, Stop::Engine, segment) => {
                    self.retransmissions[direction] += u64::from(segment.is_retransmission);
                    self.forward(direction, vec![segment]);
                }
            }
        }
    }

    fn send(&mut self, direction: usize) {
        while self.hosts[direction].next_timer().is_some_and(|time| time <= self.now) {
            self.hosts[direction].fire_timer(self.now);
        }
        for segment in std::mem::take(&mut self.hosts[direction].outbox) {
            self.launch(direction, Stop::Engine, segment);
        }
        self.forward(direction, Vec::new());
    }

    fn forward(&mut self, direction: usize, mut arrivals: Vec<Segment>) {
        let (now, mut port) = (self.time(), Outlet { direction, head: Vec::new(), sent: Vec::new() });
        self.engines[direction].forward(now, &mut arrivals, &mut port);
        port.sent.into_iter().for_each(|segment| self.launch(direction, Stop::Receiver, segment));
    }

    fn launch(&mut self, direction: usize, stop: Stop, segment: Segment) {
        let (side, loss) = match stop {
            Stop::Engine => (1 - direction, self.loss[0]),
            Stop::Receiver => (direction, self.loss[1]),
        };
        let chance = self.random.f64();
        if chance >= loss {
            let is_new_data = segment.len > 0 && !segment.is_retransmission;
            let is_late = matches!(stop, Stop::Engine) && is_new_data && chance < loss + self.reordering;
            let lateness = if is_late { self.round_trips.iter().sum::<u64>() / 4 } else { 0 };
            self.launched += 1;
            let arrival = self.now + self.round_trips[side] / 2 + lateness;
            self.in_flight.insert((arrival, self.launched), (direction, stop, segment));
        }
    }
}
