//! Whole connections through both engines.

use fairwire_engine::{DirectionReport, Report};

use crate::host::Habits;
use crate::network::{DOWNLOAD, Network, UPLOAD, compile};

const MS: u64 = 1000;
const SECOND: u64 = 1000 * MS;
/// The LAN's round trip and the WAN's.
const PATHS: [[u64; 2]; 4] = [[8 * MS, 30 * MS], [300, 12 * MS], [45 * MS, 3 * MS], [25 * MS, 280 * MS]];

/// Checks a direction's flow, class and link to within 1 ms or 5%.
#[track_caller]
fn assert_measures(direction: &DirectionReport, micros: u64, least_samples: u64, case: &str) {
    let class = direction.classes.iter().find(|class| class.name == direction.flows[0].class).unwrap().rtt_ns;
    assert!(class.count >= least_samples, "{case}: {class:?}");
    assert_eq!(direction.rtt_ns, class);
    for measured in [class.p50, class.p90, direction.flows[0].rtt_ns.unwrap()] {
        let error = measured.abs_diff(micros * 1000);
        assert!(error <= (micros * 50).max(1_000_000), "{case}: {measured} ns for {micros} µs; {class:?}");
    }
}

/// Runs a download and an upload by `sender` to `receiver`, on every path, with and without timestamps.
fn check_all(
    sender: Habits,
    receiver: Habits,
    link: &str,
    least_samples: u64,
    prepare: fn(&mut Network),
) -> Vec<Report> {
    let (compiled, mut reports) = (compile(&format!("max_flows = 256\n{link}")), Vec::new());
    for (path, timestamps) in PATHS.into_iter().flat_map(|path| [(path, true), (path, false)]) {
        for data in [DOWNLOAD, UPLOAD] {
            let mut habits = [sender, receiver].map(|habits| Habits { timestamps, ..habits });
            habits.rotate_left(data);
            let mut network = Network::new(&compiled, habits[DOWNLOAD], habits[UPLOAD], path);
            prepare(&mut network);
            let report = network.run_for(15 * SECOND);
            let case = format!("path {path:?}, timestamps {timestamps}, data in direction {data}");
            let directions = [&report.download, &report.upload];
            assert_measures(directions[data], path[data], least_samples, &case);
            // Where only ACKs go, there may be no sample, but never a wrong one.
            if directions[1 - data].rtt_ns.count > 0 {
                assert_measures(directions[1 - data], path[1 - data], 1, &format!("{case}, its ACKs"));
            }
            for (direction, sent) in directions.into_iter().zip(network.retransmissions) {
                let counted = direction.counters.retransmitted_packets;
                // A lost segment's second copy looks new to the meter if nothing was sent after the first.
                let unseen = if network.loss[0] > 0.0 { sent / 20 + 2 } else { 0 };
                assert!((sent.saturating_sub(unseen)..=sent).contains(&counted), "{case}: {counted} of {sent}");
                assert_eq!(direction.flows[0].counters.retransmitted_packets, counted);
            }
            reports.push(report);
        }
    }
    reports
}

#[test]
fn a_handshake_alone_gives_both_sides() {
    for timestamps in [true, false] {
        let idle = Habits { timestamps, ..Habits::RECEIVER };
        let report = Network::new(&compile(""), idle, idle, PATHS[0]).run_for(SECOND);
        assert_measures(&report.download, 8 * MS, 1, "LAN");
        assert_measures(&report.upload, 30 * MS, 1, "WAN");
    }
}

#[test]
fn our_own_queue_is_left_out() {
    let link = "aqm = \"none\"\n[[class]]\nname = \"slow\"\nceiling = \"1mbit\"\nmatch = [{ lan = \"10.0.0.1\" }]";
    for report in check_all(Habits::BULK, Habits::RECEIVER, link, 10, |_| {}) {
        assert!(report.download.delay_ns.p50.max(report.upload.delay_ns.p50) > 100_000_000);
    }
}

#[test]
fn delayed_and_stretched_acks_add_nothing() {
    for (ack_every, spacing, least_samples) in [(2, 100, 15), (2, 7 * MS, 10), (8, 100, 4), (4, 3 * MS, 5)] {
        let (sender, receiver) = (Habits { spacing, ..Habits::BULK }, Habits { ack_every, ..Habits::RECEIVER });
        check_all(sender, receiver, "aqm = \"none\"", least_samples, |_| {});
    }
}

#[test]
fn the_ack_timer_and_the_senders_idle_time_add_nothing() {
    for (burst, pause) in [(3, 150 * MS), (11, 1500 * MS), (5, 60 * MS)] {
        check_all(Habits { burst, pause, ..Habits::BULK }, Habits { ack_every: 2, ..Habits::RECEIVER }, "", 3, |_| {});
    }
    for pause in [13 * MS, 700 * MS] {
        check_all(Habits { burst: 1, pause, ..Habits::BULK }, Habits::RECEIVER, "", 3, |_| {});
    }
}

#[test]
fn loss_on_either_side_and_in_our_queue_is_counted_and_adds_nothing() {
    let receiver = Habits { ack_every: 2, ..Habits::RECEIVER };
    let mut reports = check_all(Habits::BULK, receiver, "", 3, |network| network.loss = [0.01, 0.0]);
    reports.extend(check_all(Habits::BULK, receiver, "", 3, |network| network.loss = [0.0, 0.01]));
    let link = "[[class]]\nname = \"slow\"\nceiling = \"1mbit\"\nmatch = [{ lan = \"10.0.0.1\" }]";
    reports.extend(check_all(Habits::BULK, receiver, link, 1, |_| {}));
    for Report { download, upload } in reports {
        assert!(download.counters.retransmitted_packets + upload.counters.retransmitted_packets > 5);
    }
}

#[test]
fn reordering_before_us_is_not_counted_and_adds_nothing() {
    for ack_every in [1, 2] {
        let receiver = Habits { ack_every, ..Habits::RECEIVER };
        check_all(Habits::BULK, receiver, "aqm = \"none\"", 3, |network| network.reordering = 0.002);
    }
}

#[test]
fn sequence_numbers_timestamps_and_our_clock_may_wrap() {
    let [sender, receiver] =
        [Habits::BULK, Habits::RECEIVER].map(|habits| Habits { origin: (1 << 32) - 9000, ..habits });
    for report in check_all(sender, receiver, "aqm = \"none\"", 15, |_| {}) {
        assert!(report.download.rtt_ns.age.min(report.upload.rtt_ns.age) < 2_000_000_000);
    }
    check_all(Habits::BULK, Habits::RECEIVER, "aqm = \"none\"", 15, |network| network.now = (1 << 32) - SECOND);
}

#[test]
fn a_connection_that_began_before_we_did_is_measured() {
    for ack_every in [1, 2] {
        let receiver = Habits { ack_every, ..Habits::RECEIVER };
        check_all(Habits::BULK, receiver, "aqm = \"none\"", 10, |network| network.bypassed_until = 2 * SECOND);
    }
}

#[test]
fn acks_that_the_filter_drops_do_not_stop_the_samples() {
    let class =
        "name = \"thin\"\nceiling = { upload = \"100kbit\" }\nack_filter = true\nmatch = [{ lan = \"10.0.0.1\" }]";
    let mut network = Network::new(&compile(&format!("[[class]]\n{class}")), Habits::BULK, Habits::RECEIVER, PATHS[0]);
    let Report { download, upload } = network.run_for(10 * SECOND);
    assert!(upload.counters.dropped_by_reason["ack_filter"] > upload.counters.sent_packets);
    assert_measures(&download, 8 * MS, 50, "LAN");
    assert_measures(&upload, 30 * MS, 5, "WAN");
}

#[test]
fn data_in_both_directions_at_once_is_measured() {
    let host = Habits { ack_every: 2, ..Habits::BULK };
    check_all(host, host, "aqm = \"none\"", 3, |_| {});
}

#[test]
fn the_figures_follow_a_path_that_changes() {
    for (ack_every, spacing) in [(1, 100), (2, 100), (1, 900)] {
        let (server, client) =
            (Habits { spacing, window: 400, ..Habits::BULK }, Habits { ack_every, ..Habits::RECEIVER });
        let mut network = Network::new(&compile("aqm = \"none\""), server, client, PATHS[0]);
        // With timestamps, the ACKs of a download measure the WAN side too.
        for path in [PATHS[0], [70 * MS, 110 * MS], [5 * MS, 20 * MS]] {
            network.round_trips = path;
            let report = network.run_for(45 * SECOND);
            assert_measures(&report.download, path[DOWNLOAD], 100, &format!("LAN of {path:?}"));
            assert_measures(&report.upload, path[UPLOAD], 100, &format!("WAN of {path:?}"));
        }
    }
}
