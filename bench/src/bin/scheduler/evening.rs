//! The whole engine on an ISP's evening.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use fairwire_bench::isp::{Isp, PASS, Traffic};
use fairwire_bench::port::{Frame, Line, MemoryPort};
use fairwire_bench::thread_time;
use fairwire_engine::{CompiledPolicy, Engine, Setup};
use fairwire_policy::Direction;
use fairwire_sched::Nanos;

use crate::workload::Contender;

/// The cache lines of a chunk of the UMEM, and those in front of its frame.
const CHUNK: usize = 32;
const HEADROOM: usize = 4;
/// The passes whose frames are written at a time, off the clock: too many to stay in the core's own cache.
const BLOCK: usize = 1000;

/// Frames in the order of their arrival, as on an RX ring, and where each pass's end.
#[derive(Default)]
struct Block {
    frames: Vec<Frame>,
    ends: Vec<usize>,
}

pub struct Evening {
    isp: Isp,
    /// When the timing starts and ends.
    timed: Range<Nanos>,
    compiled: Arc<CompiledPolicy>,
    port: MemoryPort,
    /// Every chunk, in the order of use.
    chunks: Vec<u32>,
    packets: usize,
}

impl Evening {
    pub fn new(isp: Isp, timed: Range<Nanos>) -> Result<Self> {
        let compiled = CompiledPolicy::new(isp.policy().parse().map_err(|faults| anyhow!("{faults}"))?);
        let mut chunks: Vec<u32> = (0..compiled.buffer_packets(Direction::Download)).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut chunks);
        Ok(Self {
            isp,
            timed,
            compiled,
            port: MemoryPort::new(vec![Line([1; 64]); chunks.len() * CHUNK]),
            chunks,
            packets: 0,
        })
    }
}

impl Contender for Evening {
    fn packets_timed(&self) -> Option<usize> {
        Some(self.packets)
    }

    fn warm_up(&mut self, _: u64) -> Result<()> {
        Ok(())
    }

    /// A new engine takes the same traffic each time.
    fn time(&mut self, _: u64) -> Result<f64> {
        let mut engine =
            Engine::new(Arc::clone(&self.compiled), Setup::new(&self.compiled, Direction::Download), Nanos(0));
        let (mut traffic, mut chunks) = (Traffic::new(&self.isp), self.chunks.iter().cycle());
        let mut block = Block::default();
        let (mut now, mut packets, mut time) = (Nanos(0), 0, Duration::ZERO);
        while now < self.timed.end {
            block.frames.clear();
            block.ends.clear();
            for _ in 0..BLOCK {
                traffic.pass(|arrival| {
                    let start = *chunks.next().expect("it cycles") as usize * CHUNK + HEADROOM;
                    self.port.memory[start] = Line(arrival.head());
                    block.frames.push(Frame { start: start as u32, len: arrival.len });
                });
                block.ends.push(block.frames.len());
            }
            if now < self.timed.start {
                run(&mut engine, &mut now, &block, &mut self.port);
                continue;
            }
            packets += block.frames.len();
            time += timed_run(&mut engine, &mut now, &block, &mut self.port);
        }
        self.packets = packets;
        Ok(time.as_nanos() as f64 / packets as f64)
    }
}

/// Callgrind counts inside this function, by its name.
#[inline(never)]
fn timed_run(engine: &mut Engine<Frame>, now: &mut Nanos, block: &Block, port: &mut MemoryPort) -> Duration {
    let start = thread_time();
    run(engine, now, block, port);
    thread_time() - start
}

fn run(engine: &mut Engine<Frame>, now: &mut Nanos, block: &Block, port: &mut MemoryPort) {
    let (mut batch, mut start) = (Vec::with_capacity(1024), 0);
    for &end in &block.ends {
        batch.extend_from_slice(&block.frames[std::mem::replace(&mut start, end)..end]);
        *now += PASS;
        engine.tidy(*now);
        engine.forward(*now, &mut batch, port);
    }
}
