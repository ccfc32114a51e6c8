//! Keeps an engine saturated from memory, on virtual time.

use fairwire_engine::Engine;
use fairwire_policy::Direction;
use fairwire_sched::Nanos;

use crate::port::{Frame, Line, MemoryPort};
use crate::{BATCH, Draws, udp_to};

/// An engine with a steady backlog: each packet that leaves is replaced by one of a random flow and size.
pub struct Saturation {
    /// The engine, for a caller that has other work for it.
    pub engine: Engine<Frame>,
    /// It has one header for each flow, and counts the packets.
    pub port: MemoryPort,
    /// The engine's clock.
    pub now: Nanos,
    flows: u32,
    sizes: &'static [u32],
    draws: Draws,
    arrivals: Vec<Frame>,
}

impl Saturation {
    /// The backlog is this many packets for each flow, on average.
    pub const PACKETS_PER_FLOW: u32 = 4;

    /// Fills a new engine for `direction`. Frame lengths are drawn from `sizes` with equal chances.
    pub fn new(engine: Engine<Frame>, direction: Direction, flows: u32, sizes: &'static [u32]) -> Self {
        let mut port = MemoryPort::new((0..flows).map(|flow| Line(udp_to(flow))).collect());
        if direction == Direction::Upload {
            port.memory.iter_mut().for_each(|Line(frame)| frame[26..34].rotate_left(4));
        }
        port.limit = 0;
        let mut this = Self { engine, port, now: Nanos(0), flows, sizes, draws: Draws::new(), arrivals: Vec::new() };
        for packet in 0..flows * Self::PACKETS_PER_FLOW {
            let frame = Frame { start: packet % flows, ..this.draw() };
            this.arrivals.push(frame);
            this.forward();
        }
        this
    }

    /// Sends a batch and queues as many. The clock moves on, as a worker's does, by as much as the shaper needs.
    pub fn batch(&mut self) {
        let before = self.port.sent;
        self.port.limit = before + BATCH;
        loop {
            self.forward();
            match self.engine.next_departure(self.now) {
                Some(next) if self.port.sent < self.port.limit => self.now = next + Nanos(1000),
                _ => break,
            }
        }
        self.port.limit = self.port.sent;
        for _ in before..self.port.sent {
            let frame = self.draw();
            self.arrivals.push(frame);
        }
        self.forward();
        self.engine.tidy(self.now);
    }

    #[inline]
    fn draw(&mut self) -> Frame {
        let (flow, size) = self.draws.below(self.flows, self.sizes.len() as u32);
        Frame { start: flow, len: self.sizes[size as usize] }
    }

    fn forward(&mut self) {
        self.engine.forward(self.now, &mut self.arrivals, &mut self.port);
    }
}
