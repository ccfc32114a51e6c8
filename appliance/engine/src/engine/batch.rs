//! One pass of the worker.
//!
//! A packet's headers, hash chain, flow and class are each likely to miss the cache, and each is found through the one
//! before. So a batch goes through these steps together, and every step starts the fetches that the next one needs.

use fairwire_sched::Nanos;
use fairwire_sched::internal::prefetch;

use super::flows::Found;
use super::{Departure, Dropped, Engine};
use crate::key_table::Chain;
use crate::packet::Headers;

/// The most packets that go through the steps together.
pub(super) const STAGE: usize = 32;
/// The departures to see to while one step's fetches are under way.
const DEPARTURES_PER_STEP: usize = 2;
/// No packet costs more, whatever length a capture claims for it.
const GREATEST_COST: u64 = 1 << 24;

/// Where an engine's frames are, and where they go.
pub trait Port<T> {
    /// A frame's first bytes, or all of them, and its whole length.
    fn read(&mut self, frame: &T) -> (&[u8], u32);

    /// Whether [`Port::send`] may be given another frame.
    fn can_send(&self) -> bool;

    /// Takes a frame whose transmission starts now.
    fn send(&mut self, departure: Departure<T>);

    /// Takes back a frame that is dropped.
    fn discard(&mut self, dropped: Dropped<T>);
}

/// An arriving frame, as far as it is known without its flow.
#[derive(Clone, Copy, Default)]
pub(super) struct Parsed {
    pub(super) headers: Headers,
    pub(super) wire_len: u32,
    /// What it costs on the link.
    pub(super) cost: u32,
    pub(super) marks: u32,
    /// Whether it is a whole TCP segment, and that is being measured.
    pub(super) is_measured: bool,
    pub(super) chain: Chain,
    pub(super) found: Option<Found>,
}

impl<T> Engine<T> {
    /// Takes every frame out of `arrivals`, and gives `port` all that may leave now or is dropped.
    ///
    /// A frame that nothing is in the way of leaves without being queued.
    #[inline]
    pub fn forward(&mut self, now: Nanos, arrivals: &mut Vec<T>, port: &mut impl Port<T>) {
        let mut frames = arrivals.drain(..);
        while frames.len() > 0 {
            let count = frames.len().min(STAGE);
            let stage = &frames.as_slice()[..count];
            // The frames are scattered over more pages than the TLB holds. Asking for them once leaves some unfetched.
            for _ in 0..2 {
                fetch(stage, port);
                self.transmit(now, DEPARTURES_PER_STEP, port);
            }
            fetch(stage, port);
            for (index, frame) in stage.iter().enumerate() {
                let (head, wire_len) = port.read(frame);
                self.parse(now, index, head, wire_len);
            }
            self.transmit(now, 1, port);
            for parsed in &self.parsed[..count] {
                self.tree.prefetch_flow(self.flows.table.prefetch_first(parsed.chain));
            }
            self.transmit(now, DEPARTURES_PER_STEP, port);
            for index in 0..count {
                self.look_ahead(index);
            }
            self.transmit(now, usize::MAX, port);
            self.limit_savings(now);
            for (index, frame) in frames.by_ref().take(count).enumerate() {
                self.admit(now, index, frame, port);
            }
        }
        self.transmit(now, usize::MAX, port);
        self.tcp.deliver();
    }

    /// Queues one frame, even if it could leave at once. `head` is its first bytes, or all of them. Any frame that is
    /// dropped, this one or another, goes to `dropped`.
    pub fn enqueue(&mut self, now: Nanos, head: &[u8], wire_len: u32, frame: T, dropped: &mut impl FnMut(Dropped<T>)) {
        self.parse(now, 0, head, wire_len);
        self.parsed[0].found = None;
        self.limit_savings(now);
        self.admit(now, 0, frame, &mut Stopped { head, wire_len, dropped });
        self.tcp.deliver();
    }

    /// The packet to send now, if the shaper and the ceilings allow one. Control traffic goes first.
    pub fn dequeue(&mut self, now: Nanos, dropped: &mut impl FnMut(Dropped<T>)) -> Option<Departure<T>> {
        let departure = self.depart(now, dropped);
        self.tcp.deliver();
        departure
    }

    /// Reads a frame into `self.parsed[index]`.
    #[inline(always)]
    fn parse(&mut self, now: Nanos, index: usize, head: &[u8], wire_len: u32) {
        let (link, table, parsed) = (&self.compiled.policy().link, &self.flows.table, &mut self.parsed[index]);
        self.parser.parse_for(
            now,
            head,
            #[inline(always)]
            |headers| {
                let cost = link.overhead.cost(headers.lengths(wire_len)).0.min(GREATEST_COST) as u32;
                let (chain, is_measured) =
                    (table.chain(&headers.key, 0), headers.key.is_tcp() && !headers.fragment && link.measure_tcp);
                table.prefetch_chain(chain);
                // Behind plain Ethernet and IPv4, all that most segments need is in the frame's first cache line.
                if is_measured && headers.network_offset + headers.ip_header_len > 34 {
                    prefetch(head.get(64));
                }
                *parsed = Parsed { headers, wire_len, cost, marks: headers.marks(), is_measured, chain, ..*parsed };
            },
        );
    }

    /// Sends what may leave now, up to so many packets.
    #[inline(never)]
    fn transmit(&mut self, now: Nanos, mut most: usize, port: &mut impl Port<T>) {
        while most > 0
            && port.can_send()
            && let Some(departure) = self.depart(now, &mut |dropped| port.discard(dropped))
        {
            port.send(departure);
            most -= 1;
        }
    }
}

/// Starts to fetch the first cache line of each frame.
#[inline(always)]
fn fetch<T>(frames: &[T], port: &mut impl Port<T>) {
    frames.iter().for_each(|frame| prefetch(port.read(frame).0.first()));
}

/// A port with one frame, which takes nothing to send.
struct Stopped<'a, F> {
    head: &'a [u8],
    wire_len: u32,
    dropped: &'a mut F,
}

impl<T, F: FnMut(Dropped<T>)> Port<T> for Stopped<'_, F> {
    fn read(&mut self, _: &T) -> (&[u8], u32) {
        (self.head, self.wire_len)
    }

    fn can_send(&self) -> bool {
        false
    }

    fn send(&mut self, _: Departure<T>) {
        unreachable!("this port never has room");
    }

    fn discard(&mut self, dropped: Dropped<T>) {
        (self.dropped)(dropped);
    }
}
