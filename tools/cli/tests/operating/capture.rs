//! `fairwire capture` on a running appliance, read back with tshark.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Read;
use std::net::UdpSocket;
use std::path::Path;
use std::process::{Command, Stdio};

use fairwire_testbed::{CLIENT_V4, Options, Process, SERVER_V4, Testbed};
use nix::sys::signal::Signal;
use nix::sys::socket::{setsockopt, sockopt};

use crate::site::{BINARY, PATIENCE, POLICY, Site, installed, outcome, until};

/// A `fairwire capture` that has begun.
pub struct Capture<'a> {
    site: &'a Site,
    process: Process,
}

impl<'a> Capture<'a> {
    /// Captures to the site's file `capture.pcapng`.
    pub fn start(site: &'a Site, flags: &str) -> Self {
        let mut command = command(site, flags);
        command.arg("--out").arg(site.path("capture.pcapng"));
        Self::spawn(site, command)
    }

    fn spawn(site: &'a Site, mut command: Command) -> Self {
        let process = Process::spawn(command.stderr(File::create(site.path("capture.log")).unwrap())).unwrap();
        let capture = Self { site, process };
        until(|| if capture.log().contains("capturing") { Ok(()) } else { Err(capture.log()) });
        capture
    }

    fn log(&self) -> String {
        fs::read_to_string(self.site.path("capture.log")).unwrap()
    }

    /// Waits until it reaches its limit, and returns what it said.
    fn wait(mut self) -> String {
        assert!(self.process.wait_for(PATIENCE).unwrap().success(), "{}", self.log());
        self.log()
    }

    /// Ends it as Ctrl-C does, and returns what it said.
    pub fn interrupt(mut self) -> String {
        self.process.signal(Signal::SIGINT).unwrap();
        self.wait()
    }
}

fn command(site: &Site, flags: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.arg("capture").args(flags.split_whitespace()).env("FAIRWIRE_SOCKET", site.path("control.sock"));
    command
}

/// These fields of each packet that passes a display filter.
pub fn tshark<const N: usize>(file: &Path, filter: &str, fields: [&str; N]) -> Vec<[String; N]> {
    let mut command = Command::new("tshark");
    command.args(["-n", "--disable-protocol", "rx", "-T", "fields", "-Y", filter, "-r"]).arg(file);
    command.args(fields.into_iter().flat_map(|field| ["-e", field]));
    let row = |line: &str| line.split('\t').map(String::from).collect::<Vec<_>>().try_into().unwrap();
    outcome(&mut command).unwrap().lines().map(row).collect()
}

fn site_with_tshark() -> Option<Site> {
    Site::new().filter(|_| installed("tshark"))
}

/// A UDP socket at each end, the server's first, joined to the other.
fn sockets(site: &Site, port: u16) -> [UdpSocket; 2] {
    let Testbed { server, client, .. } = &site.testbed;
    [(server, SERVER_V4, CLIENT_V4), (client, CLIENT_V4, SERVER_V4)].map(|(host, near, far)| {
        let socket = host.run(|| UdpSocket::bind((near, port))).unwrap();
        socket.connect((far, port)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20)).unwrap();
        socket
    })
}

fn payload(number: usize, len: usize) -> Vec<u8> {
    (0..len).map(|at| (number + at * at / 7) as u8).collect()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn a_class_s_packets_come_both_ways_whole_and_with_their_fate() {
    const BURST: usize = 60;
    let Some(site) = site_with_tshark() else { return };
    fs::write(site.path("policy.toml"), POLICY.replace("[link]", "[link]\naqm = 'none'\nbuffer_packets = 20")).unwrap();
    let _appliance = site.start(site.run_command());
    site.fairwire(&["set", "class.flat-1.ceiling", "400kbit"]).unwrap();
    let ([server, client], [stranger, _stranger_s_client]) = (sockets(&site, 7000), sockets(&site, 7002));
    let capture = Capture::start(&site, "--class north");
    assert!(outcome(&mut command(&site, "--out -")).unwrap_err().contains("another capture is running"));

    client.send(b"hello").unwrap();
    server.recv(&mut [0; 5]).unwrap();
    stranger.send(b"not wanted").unwrap();
    for number in 0..BURST {
        server.send(&payload(number, 1000)).unwrap();
    }
    let (sent, dropped) = until(|| {
        let stats = site.stats();
        let classes = stats["download"]["classes"].as_array().unwrap();
        let class = classes.iter().find(|class| class["name"] == "flat-1").unwrap();
        let [sent, dropped] = ["sent_packets", "dropped_packets"].map(|key| class[key].as_u64().unwrap() as usize);
        if sent + dropped == BURST { Ok((sent, dropped)) } else { Err(class.to_string()) }
    });
    assert!(sent > 10 && dropped > 10, "{sent} sent, {dropped} dropped");
    let log = capture.interrupt();
    assert!(log.contains("captured 61 packets: 60 download, 1 upload; 0 skipped"), "{log}");

    let fields = ["frame.interface_name", "frame.time_relative", "frame.comment", "udp.payload"];
    let packets = tshark(&site.path("capture.pcapng"), "udp.port == 7000", fields);
    assert_eq!([&packets[0][0], &packets[0][3]], ["upload", &hex(b"hello")]);
    assert!(packets.iter().map(|packet| packet[1].parse::<f64>().unwrap()).is_sorted());
    let seen: BTreeSet<_> = packets[1..].iter().map(|packet| packet[3].clone()).collect();
    assert_eq!(seen, (0..BURST).map(|number| hex(&payload(number, 1000))).collect());

    let (passed, lost): (Vec<_>, Vec<_>) = packets[1..].iter().partition(|packet| packet[2].starts_with("queue delay"));
    assert_eq!((passed.len(), lost.len()), (sent, dropped));
    assert!(lost.iter().all(|packet| packet[2].starts_with("dropped: overflow; queue delay ")), "{:?}", lost[0][2]);
    for [interface, _, comment, bytes] in &passed {
        let mut received = [0; 1000];
        client.recv(&mut received).unwrap();
        assert!(interface == "download" && comment.ends_with(" ms; class flat-1") && *bytes == hex(&received));
    }
    // The last one waited behind a full queue: about 20 packets at 400 kbit/s.
    let delay_ms: f64 = passed[sent - 1][2].split(' ').nth(2).unwrap().parse().unwrap();
    assert!((300.0..600.0).contains(&delay_ms), "{delay_ms}");
}

#[test]
fn a_jumbo_frame_is_captured_whole_or_to_the_snap_length() {
    let _share = crate::site::share_of_cores();
    let options = Options { static_neighbours: true, mtu: 9000, ..Options::default() };
    let Some(testbed) = Testbed::for_test(options).filter(|_| installed("tshark")) else { return };
    let site = Site::on(testbed, POLICY);
    let _appliance = site.start(site.run_command());
    let [server, _client] = sockets(&site, 7000);
    for (flags, kept) in [("--count 1", 8900), ("--count 1 --snaplen 5042", 5000)] {
        let capture = Capture::start(&site, flags);
        server.send(&payload(0, 8900)).unwrap();
        capture.wait();
        let packets = tshark(&site.path("capture.pcapng"), "", ["frame.len", "udp.payload"]);
        assert!(packets == [["8942".into(), hex(&payload(0, kept))]], "{flags}");
    }
}

#[test]
fn it_filters_ends_at_its_limits_and_follows_a_class_through_changes() {
    let Some(site) = site_with_tshark() else { return };
    let mut appliance = site.start(site.run_command());
    let _traffic = site.traffic();
    let file = site.path("capture.pcapng");
    let ports = || tshark(&file, "", ["udp.dstport"]).concat();

    Capture::start(&site, "--filter :7003 --count 50").wait();
    assert_eq!(ports(), ["7003"; 50]);
    Capture::start(&site, "--filter ODD --count 5").wait();
    let comments = tshark(&file, "udp.port == 7002", ["frame.comment"]).concat();
    assert!(comments.len() == 5 && comments.iter().all(|text| text.ends_with("u{1b}[2J")), "{comments:?}");
    let log = Capture::start(&site, "--filter port-7003 --duration 200ms").wait();
    assert!(log.contains("no flow had") && ports().is_empty(), "{log}");

    // A refused capture leaves the earlier file as it was.
    let before = fs::read(&file).unwrap();
    for (flags, words) in
        [("--class flat-2", "did you mean"), ("--duration 90000s", "24 hours"), ("--count 0", "--count")]
    {
        assert!(outcome(command(&site, flags).arg("--out").arg(&file)).unwrap_err().contains(words), "{flags}");
    }
    assert!(fs::read(&file).unwrap() == before);
    let mut read_only = command(&site, "--out - --socket");
    assert!(outcome(read_only.arg(site.path("control.sock.read-only/socket"))).unwrap_err().contains("is read-only"));

    // Removing the classes before it gives `south` another index.
    let capture = Capture::start(&site, "--class south --count 1000");
    for class in ["flat-1", "north"] {
        site.fairwire(&["class", "remove", class]).unwrap();
    }
    let log = capture.wait();
    assert!(log.contains("classes were added, moved or removed") && ports() == ["7002"; 1000], "{log}");

    // A reader that goes away ends the capture quietly, and makes room for the next.
    let mut piped = command(&site, "--out -");
    piped.stdout(Stdio::piped());
    let mut capture = Capture::spawn(&site, piped);
    capture.process.stdout.take().unwrap().read_exact(&mut [0; 10_000]).unwrap();
    assert!(!capture.wait().contains("error"));
    until(|| outcome(&mut command(&site, "--count 1 --out /dev/null")));

    // If the appliance stops, that is an error, but the packets so far are kept.
    let mut capture = Capture::start(&site, "");
    let sent = || site.stats()["download"]["sent_packets"].as_u64().unwrap();
    let enough = sent() + 200;
    until(|| if sent() > enough { Ok(()) } else { Err("no traffic".into()) });
    appliance.terminate(PATIENCE).unwrap();
    assert!(!capture.process.wait_for(PATIENCE).unwrap().success());
    assert!(capture.log().contains("the capture is incomplete") && ports().len() > 100, "{}", capture.log());
}

#[test]
fn a_reader_that_stalls_costs_the_wire_no_packet() {
    const PACKETS: usize = 12_000;
    let Some(site) = site_with_tshark() else { return };
    let _appliance = site.start(site.run_command());
    site.fairwire(&["set", "link.download", "1gbit", "link.aqm", "none"]).unwrap();
    let [server, client] = sockets(&site, 7000);
    let mut capture = Capture::start(&site, "--duration 600s");
    capture.process.signal(Signal::SIGSTOP).unwrap();
    for _ in 0..PACKETS / 100 {
        (0..100).for_each(|_| assert_eq!(server.send(&[0; 1400]).unwrap(), 1400));
        (0..100).for_each(|_| assert_eq!(client.recv(&mut [0; 1500]).unwrap(), 1400));
    }
    capture.process.signal(Signal::SIGCONT).unwrap();
    let log = capture.interrupt();

    let captured = tshark(&site.path("capture.pcapng"), "", ["frame.number"]).len();
    assert!((1000..PACKETS / 2).contains(&captured), "{log}");
    assert!(log.contains(&format!("{captured} download, 0 upload; {} skipped", PACKETS - captured)), "{log}");
}
