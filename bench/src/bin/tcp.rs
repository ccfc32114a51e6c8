//! What `measure_tcp` costs: the same two-way TCP traffic through both engines, with the key on and off.
//!
//! The downloads are those of an ISP's evening, each made a TCP connection with a handshake. Receivers acknowledge
//! every second segment.

use std::collections::{HashMap, VecDeque};
use std::hint::black_box;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, ensure};
use clap::Parser;
use fairwire_bench::isp::{Arrival, Isp, PASS, Traffic};
use fairwire_bench::{Estimate, thread_time};
use fairwire_engine::{CompiledPolicy, Departure, Dropped, Engine, Port, Setup};
use fairwire_policy::Direction;
use fairwire_sched::Nanos;
use serde::Serialize;

#[global_allocator]
static ALLOCATOR: fairwire_daemon::PageAligned = fairwire_daemon::PageAligned;

const LAN_ROUND_TRIP: Nanos = Nanos::millis(10);
const WAN_ROUND_TRIP_MS: u32 = 20;
/// A round is a tenth of a second.
const PASSES_PER_ROUND: usize = 5000;
const WARM_UP_ROUNDS: usize = 10;
const SYN: u8 = 0x02;
const ACK: u8 = 0x10;

/// Times the engines on two-way TCP with `measure_tcp` on and off.
#[derive(Parser)]
struct Args {
    /// The rounds to time.
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u16).range(1..=1000))]
    rounds: u16,
    /// Print JSON.
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Figures {
    timestamps: bool,
    /// For each packet of either direction.
    off_ns: Estimate,
    on_ns: Estimate,
    /// The part of the engines' time that goes to measuring: 1 - off / on.
    share_percent: Estimate,
    packets_per_sample: f64,
}

/// The first two cache lines of a frame.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Frame {
    head: [u8; 124],
    len: u32,
}

/// A connection's addresses and ports, as in a download.
type Ends = [u8; 12];

#[derive(Clone, Copy, Default)]
struct Connection {
    next_seq: u32,
    segments: u32,
    /// The timestamp of the oldest segment that is not yet acknowledged.
    unacknowledged_timestamp: u32,
}

/// A round's frames in one direction, and the ones that arrive in each pass.
#[derive(Default)]
struct Arrivals {
    frames: Vec<Frame>,
    passes: Vec<Range<u32>>,
}

struct Generator {
    traffic: Traffic,
    timestamps: bool,
    now: Nanos,
    connections: HashMap<Ends, Connection>,
    /// ACKs on their way to the engines, in order of arrival.
    acks: VecDeque<(Nanos, Frame)>,
}

impl Generator {
    fn round(&mut self) -> [Arrivals; 2] {
        let mut round = [Arrivals::default(), Arrivals::default()];
        let mut downloads = Vec::new();
        for _ in 0..PASSES_PER_ROUND {
            self.now += PASS;
            self.traffic.pass(|arrival| downloads.push(arrival));
            round[0].frames.extend(downloads.drain(..).map(|arrival| self.download(arrival)));
            let due = self.acks.partition_point(|&(time, _)| time <= self.now);
            round[1].frames.extend(self.acks.drain(..due).map(|(_, frame)| frame));
            for Arrivals { frames, passes } in &mut round {
                passes.push(passes.last().map_or(0, |pass| pass.end)..frames.len() as u32);
            }
        }
        round
    }

    /// The next segment of a download. Its ACK, if it gets one, sets out too.
    fn download(&mut self, arrival: Arrival) -> Frame {
        let mut ends: Ends = std::array::from_fn(|index| arrival.head()[26 + index]);
        let (connection, clock) = (self.connections.entry(ends).or_default(), (self.now.0 / 1_000_000) as u32);
        let (seq, is_first) = (connection.next_seq, connection.segments == 0);
        let (flags, len) = if is_first { (SYN | ACK, 0) } else { (ACK, arrival.len.saturating_sub(66).max(1)) };
        connection.next_seq += len.max(1);
        if is_first || connection.segments % 2 == 1 {
            connection.unacknowledged_timestamp = clock;
        }
        let stamps = |value: u32, echo: u32| self.timestamps.then_some([value, echo]);
        let download = frame(ends, [seq, 1], flags, len, stamps(clock, clock.wrapping_sub(WAN_ROUND_TRIP_MS)));
        if connection.segments.is_multiple_of(2) {
            let time = self.now + LAN_ROUND_TRIP;
            let stamps = stamps((time.0 / 1_000_000) as u32, connection.unacknowledged_timestamp);
            ends[..8].rotate_left(4);
            ends[8..].rotate_left(2);
            self.acks.push_back((time, frame(ends, [1, connection.next_seq], ACK, 0, stamps)));
        }
        connection.segments += 1;
        download
    }
}

fn frame(ends: Ends, [seq, ack]: [u32; 2], flags: u8, data_len: u32, timestamps: Option<[u32; 2]>) -> Frame {
    let tcp_len = if timestamps.is_some() { 32 } else { 20 };
    let ([_, _, high, low], [value, echo]) = ((20 + tcp_len + data_len).to_be_bytes(), timestamps.unwrap_or_default());
    let mut head = [0; 124];
    head[12..24].copy_from_slice(&[8, 0, 0x45, 0, high, low, 0, 0, 0x40, 0, 64, 6]);
    head[26..38].copy_from_slice(&ends);
    let words = [seq, ack, tcp_len << 26 | u32::from(flags) << 16 | 0xffff, 0, 0x0101_080a, value, echo];
    head[38..66].copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
    Frame { head, len: 34 + tcp_len + data_len }
}

/// Gives an engine frames by their index, and takes all that it sends.
struct Memory<'a>(&'a [Frame]);

impl Port<u32> for Memory<'_> {
    fn read(&mut self, &index: &u32) -> (&[u8], u32) {
        let frame = &self.0[index as usize];
        (&frame.head, frame.len)
    }

    fn can_send(&self) -> bool {
        true
    }

    fn send(&mut self, departure: Departure<u32>) {
        black_box(departure.frame);
    }

    fn discard(&mut self, dropped: Dropped<u32>) {
        black_box(dropped.frame);
    }
}

fn engines(measure_tcp: bool) -> Result<[Engine<u32>; 2]> {
    let policy = Isp::EVENING.policy().replacen("[link]\n", &format!("[link]\nmeasure_tcp = {measure_tcp}\n"), 1);
    let compiled = CompiledPolicy::new(policy.parse()?);
    let [mut download, mut upload] =
        Direction::ALL.map(|direction| Engine::new(Arc::clone(&compiled), Setup::new(&compiled, direction), Nanos(0)));
    download.pair_with(&mut upload);
    Ok([download, upload])
}

/// Runs a round as one worker would, and returns the nanoseconds for each packet.
#[inline(never)]
fn time_round(engines: &mut [Engine<u32>; 2], round: &[Arrivals; 2], mut now: Nanos) -> f64 {
    let mut batch = Vec::with_capacity(1024);
    let start = thread_time();
    for pass in 0..PASSES_PER_ROUND {
        now += PASS;
        for (engine, arrivals) in engines.iter_mut().zip(round) {
            batch.extend(arrivals.passes[pass].clone());
            engine.tidy(now);
            engine.forward(now, &mut batch, &mut Memory(&arrivals.frames));
        }
    }
    (thread_time() - start).as_nanos() as f64 / (round[0].frames.len() + round[1].frames.len()) as f64
}

fn measure(timestamps: bool, rounds: usize) -> Result<Figures> {
    let (traffic, connections) = (Traffic::new(&Isp::EVENING), HashMap::new());
    let mut generator = Generator { traffic, timestamps, now: Nanos(0), connections, acks: VecDeque::new() };
    let (mut off_and_on, mut times) = ([engines(false)?, engines(true)?], Vec::new());
    for number in 0..WARM_UP_ROUNDS + rounds {
        let (start, round, mut time) = (generator.now, generator.round(), [0.0; 2]);
        // Each goes first in turn, since the second finds more of the frames in the cache.
        for which in [number % 2, 1 - number % 2] {
            time[which] = time_round(&mut off_and_on[which], &round, start);
        }
        times.extend((number >= WARM_UP_ROUNDS).then_some(time));
    }
    let links = off_and_on[1].each_mut().map(|engine| *engine.snapshot(generator.now).link());
    let samples: u64 = links.iter().map(|link| link.rtt_ns.count).sum();
    ensure!(samples > 0, "no round trip was measured, so the figures would mean nothing");
    Ok(Figures {
        timestamps,
        off_ns: Estimate::of(times.iter().map(|[off, _]| *off)),
        on_ns: Estimate::of(times.iter().map(|[_, on]| *on)),
        share_percent: Estimate::of(times.iter().map(|[off, on]| 100.0 * (1.0 - off / on))),
        packets_per_sample: links.iter().map(|link| link.sent_packets).sum::<u64>() as f64 / samples as f64,
    })
}

fn main() -> Result<()> {
    let args = Args::parse();
    let cases = [measure(true, args.rounds.into())?, measure(false, args.rounds.into())?];
    if args.json {
        println!("{}", serde_json::to_string(&cases)?);
        return Ok(());
    }
    for Figures { timestamps, off_ns, on_ns, share_percent, packets_per_sample } in cases {
        println!(
            "{} timestamps, one sample in {packets_per_sample:.0} packets",
            if timestamps { "With" } else { "Without" }
        );
        println!("  ns a packet, off      {off_ns:.1}\n  ns a packet, on       {on_ns:.1}");
        println!("  % spent on measuring  {share_percent:.1}");
    }
    Ok(())
}
