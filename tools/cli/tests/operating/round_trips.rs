//! Linux's TCP through cables of known delay: the round trips and retransmissions, against those delays and tshark.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use fairwire_policy::Direction;
use fairwire_testbed::{Cable, Namespace, Options, SERVER_V4, Testbed};
use nix::sys::socket::{setsockopt, sockopt};
use serde_json::Value;

use crate::capture::{Capture, tshark};
use crate::site::{PATIENCE, Site, all_cores, installed};

/// By [`Direction::index`]: the round trip from the appliance to that direction's receiver. The cables are
/// threads, which a busy virtual machine wakes ten milliseconds late, so these are long. Their sum stays well under the
/// second after which a SYN is sent again.
const RTT_MS: [f64; 2] = [280.0, 350.0];
/// The port of the transfer in each direction.
const PORTS: [u16; 2] = [8001, 8002];
const TRANSFER_BYTES: usize = 1_100_000;
/// The full frames of each direction that are lost beyond the appliance.
const LOST_FRAMES: [u32; 3] = [500, 510, 650];
/// Those that others overtake before the appliance. A veth can do that too, when its sender changes CPU.
const LATE_FRAMES: [u32; 4] = [300, 301, 400, 401];
const LATENESS: Duration = Duration::from_millis(30);

const POLICY: &str = r#"
[link]
download = "1400kbit"
upload = "1400kbit"
aqm = "none"

[[class]]
name = "download"
match = [{ port = 8001 }]

[[class]]
name = "upload"
match = [{ port = 8002 }]

[ports]
wan = "wan"
lan = "lan"
idle = "sleep"
"#;

#[test]
fn one_worker_measures_tcp_with_timestamps() {
    check(1, true);
}

#[test]
fn two_workers_measure_tcp_with_timestamps() {
    check(2, true);
}

#[test]
fn two_workers_measure_tcp_without_timestamps() {
    check(2, false);
}

fn check(workers: usize, timestamps: bool) {
    if !fairwire_testbed::privileged() || !installed("tshark") {
        return;
    }
    let allowed = nix::sched::sched_getaffinity(nix::unistd::Pid::from_raw(0)).unwrap();
    let cpus: Vec<_> = (0..1024).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).take(workers).collect();
    if cpus.len() < workers {
        return fairwire_testbed::skip("it needs two CPUs");
    }
    // A worker or a cable that waits for a core adds to the round trips, and a capture that waits skips packets.
    let _cores = all_cores();
    let full_frames = <[[AtomicU32; 2]; 2]>::default();
    let delay = move |cable, direction: Direction, frame: &[u8]| {
        let side = usize::from(cable == Cable::Wan);
        let number = (frame.len() > 1000).then(|| full_frames[side][direction.index()].fetch_add(1, Ordering::Relaxed));
        let (delay, is_beyond) = (Duration::from_secs_f64(RTT_MS[side] / 2e3), side == direction.index());
        match number {
            Some(number) if is_beyond && LOST_FRAMES.contains(&number) => None,
            Some(number) if !is_beyond && LATE_FRAMES.contains(&number) => Some(delay + LATENESS),
            _ => Some(delay),
        }
    };
    let (testbed, _lines) =
        Testbed::with_delay_lines(Options { static_neighbours: true, ..Options::default() }, delay).unwrap();
    testbed.client.sysctl("ipv4/tcp_timestamps", if timestamps { "1" } else { "0" }).unwrap();
    let cpu = if workers == 1 { String::new() } else { format!("cpu = {cpus:?}") };
    let site = Site::on(testbed, &format!("{POLICY}{cpu}"));
    let _appliance = site.start(site.run_command());

    let capture = Capture::start(&site, "--snaplen 128 --duration 600s");
    let transfers = Direction::ALL.map(|direction| transfer(&site, direction));
    assert!(capture.interrupt().contains(" 0 skipped"));
    let (stats, file) = (site.stats(), site.path("capture.pcapng"));
    assert_eq!(stats["wire"]["workers"].as_array().unwrap().len(), workers);
    assert_eq!(tshark(&file, "tcp.options.timestamp.tsval", ["frame.number"]).is_empty(), !timestamps);

    for (direction, reverse) in [(Direction::Download, Direction::Upload), (Direction::Upload, Direction::Download)] {
        let (port, expected) = (PORTS[direction.index()], RTT_MS[direction.index()]);
        let report = &stats[direction.name()];
        let (class, flow) = (find(report, "classes", "name", direction), find(report, "flows", "class", direction));
        let queue_ms = report["delay_ns"]["p90"].as_f64().unwrap() / 1e6;
        assert!(queue_ms > 50.0, "{direction}: a queue of {queue_ms} ms would not show in the round trip anyway");

        // The capture has each packet's time of leaving, so tshark leaves the queue out too.
        let acks = format!("tcp.port == {port} && frame.interface_name == \"{reverse}\" && tcp.analysis.ack_rtt");
        let times = tshark(&file, &acks, ["tcp.analysis.ack_rtt"]).concat();
        let by_tshark = median(times.iter().map(|seconds| seconds.parse::<f64>().unwrap() * 1e3).collect());
        let of_class = class["rtt_ns"]["p50"].as_f64().unwrap() / 1e6;
        let of_flow = transfers[direction.index()].flow_rtt_ms;
        // The other side of this transfer sees only ACKs.
        let of_acks = &find(&stats[reverse.name()], "classes", "name", direction)["rtt_ns"];
        let far_side = of_acks["p50"].as_f64().unwrap() / 1e6;
        println!(
            "{direction}: cable {expected} ms, tshark {by_tshark:.2}, class {of_class:.2}, flow {of_flow:.2}, \
             queue {queue_ms:.0}; the other side {far_side:.2} from {} samples",
            of_acks["count"]
        );
        assert!(class["rtt_ns"]["count"].as_u64() > Some(5), "{class}");
        for (measured, truth) in
            [(of_class, expected), (of_flow, expected), (of_class, by_tshark), (far_side, RTT_MS[reverse.index()])]
        {
            assert!((measured - truth).abs() <= 0.05 * truth, "{direction}: {measured} ms is not {truth} ms");
        }

        // tshark's own verdicts mix retransmissions with reordering. Nothing is lost before the appliance, so the
        // capture has every copy of a segment.
        let segments = tshark(&file, &format!("tcp.port == {port} && tcp.len > 0"), ["tcp.seq"]).concat();
        let mut seen = BTreeSet::new();
        let first_copies: Vec<u32> =
            segments.iter().map(|seq| seq.parse().unwrap()).filter(|&seq| seen.insert(seq)).collect();
        assert!(!first_copies.is_sorted(), "{direction}: no segment was overtaken");
        let by_tshark = (segments.len() - first_copies.len()) as u64;
        let by_sender = retransmitted_by([&site.testbed.server, &site.testbed.client][direction.index()]);
        assert!(by_sender >= LOST_FRAMES.len() as u64);
        assert_eq!([&class["retransmitted_packets"], &flow["retransmitted_packets"]], [by_sender; 2]);
        assert_eq!(by_tshark, by_sender);
    }
}

/// The class or flow of the transfer in `direction`.
fn find<'a>(report: &'a Value, list: &str, key: &str, direction: Direction) -> &'a Value {
    let rows = report[list].as_array().unwrap().iter().filter(|row| row[key] == direction.name());
    rows.max_by_key(|row| row["sent_packets"].as_u64()).unwrap()
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

struct Transfer {
    /// The median of the flow's readings. Any one of them rightly follows a cable that has just been late.
    flow_rtt_ms: f64,
    _open_connections: Vec<[TcpStream; 2]>,
}

/// Sends as fast as the link allows.
fn transfer(site: &Site, direction: Direction) -> Transfer {
    let address = (SERVER_V4, PORTS[direction.index()]);
    let listener = site.testbed.server.run(|| TcpListener::bind(address)).unwrap();
    let connect = |_| {
        let client = site.testbed.client.run(|| TcpStream::connect(address)).unwrap();
        [listener.accept().unwrap().0, client]
    };
    // Without timestamps, only handshakes measure the sender's side, and a median needs more than one.
    let connections: Vec<_> = (0..5).map(connect).collect();
    let ends = &connections[0];
    let (mut sender, mut receiver) = (&ends[direction.index()], &ends[1 - direction.index()]);
    // Reno fills the queue, and the send buffer keeps it below its limit.
    setsockopt(sender, sockopt::TcpCongestion, &"reno".into()).unwrap();
    setsockopt(sender, sockopt::SndBufForce, &100_000).unwrap();
    sender.set_write_timeout(Some(PATIENCE)).unwrap();
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut readings = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(move || sender.write_all(&vec![0; TRANSFER_BYTES]).unwrap());
        let reader = scope.spawn(move || receiver.read_exact(&mut vec![0; TRANSFER_BYTES]).unwrap());
        while !reader.is_finished() {
            std::thread::sleep(Duration::from_millis(500));
            let stats = site.stats();
            readings.extend(find(&stats[direction.name()], "flows", "class", direction)["rtt_ns"].as_f64());
        }
    });
    Transfer { flow_rtt_ms: median(readings) / 1e6, _open_connections: connections }
}

/// The segments that a host's own TCP says it has sent again.
fn retransmitted_by(host: &Namespace) -> u64 {
    let counters = host.run(|| fs::read_to_string("/proc/thread-self/net/snmp")).unwrap();
    let mut rows = counters.lines().filter(|line| line.starts_with("Tcp:")).map(|line| line.split(' '));
    let (names, values) = (rows.next().unwrap(), rows.next().unwrap());
    names.zip(values).find(|&(name, _)| name == "RetransSegs").unwrap().1.parse().unwrap()
}
