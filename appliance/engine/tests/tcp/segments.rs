//! Single segments at chosen times.

use fairwire_engine::{ClassReport, DirectionReport, Engine, Job, Transition};
use fairwire_sched::Nanos;

use crate::host::{ACK, FIN, SYN, Segment};
use crate::network::{DOWNLOAD, UPLOAD, compile, engines, frame};

const CLASSES: &str = r#"
[[class]]
name = "site"
[[class]]
name = "one"
parent = "site"
match = [{ lan = "10.0.0.1" }]
[[class]]
name = "two"
parent = "site"
match = [{ lan = "10.0.0.2" }]
"#;

struct Wire {
    engines: [Engine<()>; 2],
    now: Nanos,
}

impl Wire {
    fn new(link: &str) -> Self {
        Self { engines: engines(&compile(&format!("{link}\n{CLASSES}"))), now: Nanos(0) }
    }

    /// Waits, and passes a segment of the connection of 10.0.0.`host` at `port`.
    fn pass(&mut self, wait_ms: u64, direction: usize, (host, port): (u8, u16), segment: Segment) {
        self.now += Nanos::millis(wait_ms);
        let (engine, (head, len)) = (&mut self.engines[direction], frame(direction, host, port, &segment));
        engine.enqueue(self.now, &head, len, (), &mut drop);
        self.now = engine.next_departure(self.now).unwrap();
        engine.dequeue(self.now, &mut drop).unwrap();
    }

    /// Sends 100 bytes down, which are acknowledged after `rtt_ms`.
    fn exchange(&mut self, connection: (u8, u16), seq: u64, rtt_ms: u64) {
        self.pass(1, DOWNLOAD, connection, data(seq, 100));
        self.pass(rtt_ms, UPLOAD, connection, Segment { ack: seq + 100, ..data(1, 0) });
    }

    /// Waits until every flow has been forgotten.
    fn idle(&mut self) {
        for _ in 0..100 {
            self.now += Nanos::SECOND;
            self.engines.iter_mut().for_each(|engine| engine.tidy(self.now));
        }
    }

    fn apply(&mut self, rest: &str) {
        let compiled = compile(rest);
        for engine in &mut self.engines {
            let mut job = Job::Apply(Transition::new(engine.snapshot(self.now).compiled(), &compiled));
            while !engine.step(self.now, &mut job) {}
        }
    }

    fn download(&mut self) -> DirectionReport {
        self.engines[DOWNLOAD].snapshot(self.now).report()
    }

    fn class(&mut self, name: &str) -> ClassReport {
        self.download().classes.into_iter().find(|class| class.name == name).unwrap()
    }
}

fn data(seq: u64, len: u64) -> Segment {
    Segment { seq, len, ack: 1, flags: ACK, ..Segment::default() }
}

/// The retransmissions among segments that each come so many milliseconds after the one before.
fn retransmissions(segments: &[(u64, Segment)]) -> u64 {
    let mut wire = Wire::new("");
    segments.iter().for_each(|&(wait_ms, segment)| wire.pass(wait_ms, DOWNLOAD, (1, 5000), segment));
    let counts = ["site", "one", "two"].map(|name| wire.class(name).counters.retransmitted_packets);
    assert_eq!(counts, [counts[0], counts[0], 0]);
    counts[0]
}

#[test]
fn data_a_syn_and_a_fin_that_are_sent_again_count() {
    let (syn, fin) = (Segment { flags: SYN, ..data(99, 0) }, Segment { flags: FIN | ACK, ..data(200, 0) });
    assert_eq!(retransmissions(&[(0, syn), (1000, syn), (5, data(100, 100)), (5, fin), (200, fin)]), 2);
    assert_eq!(retransmissions(&[(0, data(100, 100)), (200, data(100, 100)), (400, data(100, 300))]), 2);
    assert_eq!(retransmissions(&[(0, data(100, 100)), (0, data(300, 100)), (20, data(200, 100))]), 1);
}

#[test]
fn keep_alives_reordering_and_a_reused_port_do_not_count() {
    let sent = (0, data(100, 100));
    assert_eq!(retransmissions(&[sent, (9000, data(199, 1)), (9000, data(199, 0)), (9000, data(199, 1))]), 0);
    assert_eq!(retransmissions(&[sent, (0, data(300, 100)), (1, data(200, 100))]), 0);
    let stamped = |seq, value| Segment { timestamps: Some((value, 0)), ..data(seq, 100) };
    assert_eq!(retransmissions(&[(0, stamped(100, 5)), (2, stamped(300, 7)), (20, stamped(200, 6))]), 0);
    assert_eq!(retransmissions(&[sent, (50, Segment { flags: SYN, ..data(9, 0) }), (5, data(10, 100))]), 0);
}

#[test]
fn a_gap_that_fills_too_soon_for_its_sender_to_know_of_it_was_reordering() {
    // The round trips are 40 ms to the receiver and 100 ms to the sender.
    for (timestamp, wait_ms, expected) in
        [(None, 60, 0), (None, 80, 1), (Some(7), 60, 0), (Some(7), 80, 1), (Some(6), 80, 0), (Some(8), 1, 1)]
    {
        let mut wire = Wire::new("");
        let mut pass = |wait_ms, direction, segment, value| {
            let timestamps = timestamp.map(|_| (value, 0));
            wire.pass(wait_ms, direction, (1, 5000), Segment { timestamps, ..segment });
        };
        pass(1000, UPLOAD, Segment { flags: SYN, ..data(0, 0) }, 1);
        pass(100, DOWNLOAD, Segment { flags: SYN | ACK, ..data(99, 0) }, 1);
        pass(40, UPLOAD, Segment { ack: 100, ..data(1, 0) }, 2);
        pass(100, DOWNLOAD, data(200, 100), 7);
        pass(wait_ms, DOWNLOAD, data(100, 100), timestamp.unwrap_or(0));
        assert_eq!(wire.class("one").counters.retransmitted_packets, expected, "{timestamp:?} after {wait_ms} ms");
    }
}

#[test]
fn an_ack_after_a_retransmission_is_no_sample_unless_a_timestamp_says_which_copy() {
    for (timestamps, expected) in [(false, (0, 0)), (true, (1, 12))] {
        let mut wire = Wire::new("");
        let stamped = |segment, value, echo| Segment { timestamps: timestamps.then_some((value, echo)), ..segment };
        wire.pass(0, DOWNLOAD, (1, 5000), stamped(data(100, 100), 1, 0));
        wire.pass(5, DOWNLOAD, (1, 5000), stamped(data(100, 100), 6, 0));
        wire.pass(12, UPLOAD, (1, 5000), stamped(Segment { ack: 200, ..data(1, 0) }, 1, 6));
        let rtt = wire.class("one").rtt_ns;
        assert_eq!((rtt.count, (rtt.p50 + 500_000) / 1_000_000), expected);
    }
}

#[test]
fn a_class_has_its_descendants_samples_and_keeps_them_when_their_flows_go() {
    let mut wire = Wire::new("");
    (0..7).for_each(|port| wire.exchange((1, port), 100, 3));
    (0..3).for_each(|port| wire.exchange((2, port), 100, 12));
    wire.idle();
    assert_eq!(wire.download().flows_known, 0);
    let figures = ["site", "one", "two", "default"].map(|name| wire.class(name).rtt_ns);
    let rounded = figures.map(|rtt| (rtt.count, (rtt.p50 + 500_000) / 1_000_000, (rtt.p90 + 500_000) / 1_000_000));
    assert_eq!(rounded, [(10, 3, 12), (7, 3, 3), (3, 12, 12), (0, 0, 0)]);
    assert!(figures[0].age > 60_000_000_000);
}

#[test]
fn a_flood_of_connections_in_one_class_costs_another_no_sample() {
    let mut wire = Wire::new("max_flows = 256");
    for round in 0..3 {
        wire.pass(1, DOWNLOAD, (1, 5000), data(100 + round, 1));
        wire.pass(1, UPLOAD, (1, 5000), Segment { ack: 101 + round, ..data(1, 0) });
    }
    wire.pass(1500, DOWNLOAD, (1, 5001), data(100, 100));
    (0..3).for_each(|_| wire.pass(0, DOWNLOAD, (1, 5001), data(200, 0)));
    let (start, before) = (wire.now, wire.class("one").rtt_ns.count);
    for port in 0..300 {
        wire.pass(0, usize::from(port % 8 == 0), (2, port), Segment { flags: SYN, ..data(7, 0) });
    }
    wire.now = start + Nanos::millis(15);
    wire.pass(0, UPLOAD, (1, 5001), Segment { ack: 200, ..data(1, 0) });
    let rtt = wire.class("one").rtt_ns;
    assert_eq!((rtt.count, (rtt.p90 + 500_000) / 1_000_000), (before + 1, 15));
}

#[test]
fn the_key_turns_it_off_and_on_live() {
    let mut wire = Wire::new("measure_tcp = false");
    let mut counts_after_a_connection = |link: Option<&str>, port| {
        link.into_iter().for_each(|link| wire.apply(&format!("{link}\n{CLASSES}")));
        wire.exchange((1, port), 100, 5);
        wire.exchange((1, port), 100, 5);
        let class = wire.class("one");
        (class.rtt_ns.count, class.counters.retransmitted_packets)
    };
    assert_eq!(counts_after_a_connection(None, 1), (0, 0));
    assert_eq!(counts_after_a_connection(Some(""), 2), (1, 1));
    assert_eq!(counts_after_a_connection(Some("measure_tcp = false"), 3), (1, 1));
}

#[test]
fn a_new_class_inherits_nothing_from_a_removed_one() {
    let mut wire = Wire::new("");
    wire.exchange((1, 5000), 100, 5);
    wire.exchange((2, 5000), 100, 5);
    assert_eq!(wire.class("one").rtt_ns.count, 1);
    wire.apply(&CLASSES.replace("\"one\"", "\"between\""));
    wire.idle();
    wire.apply(&CLASSES.replace("\"one\"", "\"new\""));
    assert_eq!(["site", "new", "two"].map(|name| wire.class(name).rtt_ns.count), [2, 0, 1]);
}

#[test]
fn engines_on_two_threads_match_each_reply_to_its_own_connection() {
    const CONNECTIONS: u16 = 5000;
    let [mut download, mut upload] = engines(&compile(&format!("max_flows = 1024\n{CLASSES}")));
    let (to_upload, sent) = std::sync::mpsc::sync_channel::<(u16, Nanos)>(64);
    let pass = |engine: &mut Engine<()>, direction, port: u16, segment, now| {
        let (head, len) = frame(direction, 1, port, &segment);
        engine.enqueue(now, &head, len, (), &mut drop);
        engine.dequeue(now, &mut drop).unwrap();
    };
    std::thread::scope(|scope| {
        scope.spawn(move || {
            for (port, time) in sent {
                pass(&mut upload, UPLOAD, port, Segment { ack: 200, ..data(1, 0) }, time + Nanos::millis(7));
            }
        });
        for port in 0..CONNECTIONS {
            let now = Nanos::millis(port.into());
            pass(&mut download, DOWNLOAD, port, data(100, 100), now);
            to_upload.send((port, now)).unwrap();
        }
        drop(to_upload);
    });
    let report = download.snapshot(Nanos::millis(CONNECTIONS.into())).report();
    // A few flows are evicted before their replies come.
    assert!(report.rtt_ns.count > u64::from(CONNECTIONS) * 8 / 10, "{:?}", report.rtt_ns);
    assert!(report.flows.iter().filter_map(|flow| flow.rtt_ns).all(|rtt| rtt == 7_000_000));
}
