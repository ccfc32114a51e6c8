//! WF²Q on exact GPS, for a node with few busy children.
//!
//! The list has a *lane* for each child that is busy, really or in GPS. It keeps GPS exactly, in whole units of 2⁻²⁴
//! bytes: the virtual time V, and each child's *lead*, which is the negative of its lag. What a division leaves over is
//! carried, so rounding never adds up. From these each lane gets [`Tags`] of 32 bits, and scans of those find the next
//! child to serve and the next to go idle.
//!
//! A backlog is kept only in its child's [`Seat`], so a packet that joins a long queue does not touch the list. The
//! lanes have no gaps: when one is freed, the last moves there.

use fairwire_sched::internal::prefetch;
use fairwire_sched::{Bytes, Child, Work};
use fearless_simd::{Level, dispatch};

use super::seat::{Seat, Seats};
use super::tags::{LANES, Tags};

/// Once a packet has cost more than this, each list gives way to a scheduler at its next arrival. So tags stay within
/// half a turn of V.
pub(super) const LARGEST_PACKET: u32 = 10_240;
/// A head packet's tags count 2⁻¹⁶ bytes for each unit of weight, which is 0.15 bytes at the greatest weight.
const HEAD_SHIFT: u32 = 8;
/// An idle tag only says when to look at a lane, so it can be coarser and reach further.
const IDLE_SHIFT: u32 = 16;
/// No tag is further from V than this, which for a head packet is 16 kB. A greater lag or lead is tagged as this.
const FURTHEST: i64 = 1 << 30;

#[derive(Clone, Copy)]
struct Lane {
    /// Its lead, plus V times its busy weight. This wraps around.
    served: i64,
    child: Child,
    /// Its weight while it is busy in GPS, and otherwise zero.
    busy_weight: u32,
}

#[repr(C)]
pub(super) struct BusyList {
    /// V. It wraps around.
    time: i64,
    /// Service that GPS has not shared out, since it is less than one unit for each unit of weight. The leads sum to it.
    unshared: i64,
    /// The earliest idle tag, or earlier.
    horizon: i32,
    /// That of all the lanes.
    busy_weight: u32,
    len: u8,
    /// The widest vector instructions that this processor has.
    vectors: Level,
    lanes: [Lane; LANES],
    tags: Tags,
}

#[inline(always)]
const fn work(bytes: Bytes) -> i64 {
    (bytes.0 * Work::BYTE.0).cast_signed()
}

#[inline(always)]
const fn whole_bytes(work: i64) -> i64 {
    (work + Work::BYTE.0.cast_signed() / 2) >> Work::BYTE.0.ilog2()
}

#[inline(always)]
fn lane_of(seat: &Seat) -> usize {
    usize::from(seat.lane) % LANES
}

impl BusyList {
    pub(super) fn new() -> Self {
        let lanes = [Lane { served: 0, child: Child(0), busy_weight: 0 }; LANES];
        Self {
            time: 0,
            unshared: 0,
            horizon: 0,
            busy_weight: 0,
            len: 0,
            vectors: Level::new(),
            lanes,
            tags: Tags::EMPTY,
        }
    }

    /// Makes a list without a real backlog as good as new.
    #[inline(always)]
    pub(super) fn reset(&mut self) {
        (self.len, self.busy_weight, self.unshared) = (0, 0, 0);
    }

    /// Starts to fetch what a departure from a short list reads.
    #[inline(always)]
    pub(super) fn prefetch(&self) {
        prefetch(Some(self));
        prefetch(self.lanes.get(2));
        self.tags.prefetch();
    }

    /// Whether a child has a lane. Its seat remembers its last one, which may since have gone to another.
    #[inline(always)]
    pub(super) fn has(&self, child: Child, seat: &Seat) -> bool {
        (self.lanes[lane_of(seat)].child == child) & (seat.lane < self.len)
    }

    /// Takes note of a backlog that has grown, and gives its child a lane if it has none. False if none is free.
    #[inline(always)]
    pub(super) fn arrive(&mut self, child: Child, seat: &mut Seat, largest: u32) -> bool {
        if !self.has(child, seat) {
            let Some(free) = self.lanes.get_mut(usize::from(self.len)) else { return false };
            *free = Lane { served: 0, child, busy_weight: 0 };
            seat.lane = self.len;
            self.len += 1;
        }
        let (lane, weight) = (lane_of(seat), seat.weight());
        let lead = self.lead(lane);
        self.busy_weight += weight - std::mem::replace(&mut self.lanes[lane].busy_weight, weight);
        seat.is_served = false;
        self.tag_idle(seat, lead + work(seat.backlog));
        self.present(seat, lead, seat.backlog, largest);
        true
    }

    /// Takes a packet that is `sent`, and bytes that are `withdrawn` unsent, from a child that then shows `backlog`.
    /// Returns its lag just before, in bytes. Unless the list is now empty, [`BusyList::serve`] must follow.
    ///
    /// What GPS had already served of the withdrawn bytes goes to the other lanes.
    #[inline(always)]
    pub(super) fn depart(&mut self, seat: &Seat, backlog: Bytes, sent: Bytes, withdrawn: bool, largest: u32) -> i64 {
        let before = self.lead(lane_of(seat));
        let mut lead = before + work(sent);
        if withdrawn || seat.is_served {
            lead = lead.max(-work(backlog));
            self.tag_idle(seat, lead + work(backlog));
        }
        self.unshared += lead - before;
        self.present(seat, lead, backlog, largest);
        whole_bytes(-before)
    }

    /// Turns the unshared service into virtual time. If that reaches the horizon, it says so, and
    /// [`BusyList::pass_horizon`] must follow.
    #[inline(always)]
    pub(super) fn serve(&mut self) -> bool {
        if self.unshared < self.busy_weight.into() {
            return false;
        }
        // The compiler divides numbers below 2³² by another path. The offset spares the core that guess.
        let weight = u64::from(self.busy_weight);
        let service = self.unshared.cast_unsigned() + (weight << 32);
        let Some(steps) = service.checked_div(weight) else { return false };
        self.time = self.time.wrapping_add((steps - (1 << 32)).cast_signed());
        self.unshared = (service % weight).cast_signed();
        self.now(IDLE_SHIFT).wrapping_sub(self.horizon) >= 0
    }

    /// Retires the lanes that GPS has served all of, and shares what they were served beyond that among the others.
    #[inline(never)]
    pub(super) fn pass_horizon(&mut self, seats: &mut Seats<'_>) {
        loop {
            let list = &mut *self;
            let mut reached = dispatch!(list.vectors, simd => {
                let now = list.now(IDLE_SHIFT);
                let (reached, until_next) = list.tags.reached(simd, list.len.into(), now);
                list.horizon = now.wrapping_add(until_next.min(FURTHEST as u32).cast_signed());
                reached
            });
            // From the last down, so that a lane that moves has been seen.
            while let Some(lane) = reached.checked_ilog2() {
                reached ^= 1 << lane;
                self.check_idle(lane as usize % LANES, seats);
            }
            if !self.serve() {
                return;
            }
        }
    }

    /// Of the children that GPS has begun to serve, the one whose head packet GPS finishes first.
    #[inline(always)]
    pub(super) fn choose(&self) -> Child {
        self.choose_with(self.vectors)
    }

    #[inline(always)]
    pub(super) fn choose_with(&self, vectors: Level) -> Child {
        dispatch!(vectors, simd => match self.tags.first_to_finish(simd, self.len.into(), self.now(HEAD_SHIFT)) {
            Some(lane) => self.lanes[lane].child,
            None => self.any_ready_child(),
        })
    }

    /// How far a child is behind GPS, in bytes.
    pub(super) fn lag(&self, child: Child, seat: &Seat) -> i64 {
        if self.has(child, seat) { whole_bytes(-self.lead(lane_of(seat))) } else { 0 }
    }

    /// Frees a lane that has no real backlog. If it was ahead of GPS, the clock waits while the real server makes that
    /// up to the others.
    #[inline(always)]
    pub(super) fn free(&mut self, lane: usize, seats: &mut Seats<'_>) {
        self.unshared -= self.lead(lane);
        self.busy_weight -= self.lanes[lane].busy_weight;
        self.len -= 1;
        let last = usize::from(self.len) % LANES;
        self.lanes[lane] = self.lanes[last];
        self.tags.shift(last, lane);
        seats.of(self.lanes[lane].child).lane = lane as u8;
    }

    /// The children that are busy in either server, each with its lead.
    pub(super) fn children(&self) -> impl Iterator<Item = (Child, i64)> + use<> {
        let all: [_; LANES] = std::array::from_fn(|lane| (self.lanes[lane].child, self.lead(lane)));
        all.into_iter().take(self.len.into())
    }

    /// What GPS has been given and has not shared out. It is negative while the clock waits.
    pub(super) const fn unshared(&self) -> i64 {
        self.unshared
    }

    /// The children that have a real backlog.
    pub(super) fn ready_children(&self) -> impl Iterator<Item = Child> {
        (0..self.len.into()).filter(|&lane| self.tags.has_head(lane)).map(|lane| self.lanes[lane].child)
    }

    /// The lags sum to nothing, so a child is eligible unless rounding hides it. The link never idles for that.
    #[cold]
    #[inline(never)]
    fn any_ready_child(&self) -> Child {
        self.ready_children().next().expect("a node with a backlog has a ready child")
    }

    /// V as a tag.
    #[inline(always)]
    const fn now(&self, shift: u32) -> i32 {
        (self.time >> shift) as i32
    }

    #[inline(always)]
    fn lead(&self, lane: usize) -> i64 {
        let Lane { served, busy_weight, .. } = self.lanes[lane];
        served.wrapping_sub(self.time.wrapping_mul(busy_weight.into()))
    }

    /// Takes a lane out of GPS if that has served all its backlog, and otherwise gives it a later idle tag.
    #[inline(always)]
    fn check_idle(&mut self, lane: usize, seats: &mut Seats<'_>) {
        let (lead, has_head) = (self.lead(lane), self.tags.has_head(lane));
        if !has_head && lead <= 0 {
            return self.free(lane, seats);
        }
        let seat = seats.of(self.lanes[lane].child);
        let fluid = lead + if has_head { work(seat.backlog) } else { 0 };
        if fluid > 0 {
            return self.tag_idle(seat, fluid);
        }
        self.unshared -= fluid;
        self.busy_weight -= std::mem::take(&mut self.lanes[lane].busy_weight);
        (self.lanes[lane].served, seat.is_served) = (lead - fluid, true);
    }

    /// Notes when GPS will be done with a child that it has yet to serve `fluid`.
    #[inline(always)]
    fn tag_idle(&mut self, seat: &Seat, fluid: i64) {
        let (now, until_idle) = (self.now(IDLE_SHIFT), seat.divide((fluid >> IDLE_SHIFT).min(FURTHEST)));
        self.tags.idle[lane_of(seat)] = now.wrapping_add(until_idle);
        self.horizon = now.wrapping_add(self.horizon.wrapping_sub(now).min(until_idle));
    }

    /// Sets a child's lead and the tags of its head packet. That starts when GPS has made up the lead.
    #[inline(always)]
    fn present(&mut self, seat: &Seat, lead: i64, backlog: Bytes, largest: u32) {
        let lane = lane_of(seat);
        self.lanes[lane].served = lead.wrapping_add(self.time.wrapping_mul(self.lanes[lane].busy_weight.into()));
        let start = self.now(HEAD_SHIFT).wrapping_add(seat.divide((lead >> HEAD_SHIFT).clamp(-FURTHEST, FURTHEST)));
        let length = seat.divide(work(seat.head(backlog, largest.min(LARGEST_PACKET))) >> HEAD_SHIFT);
        self.tags.set_head(lane, start, start.wrapping_add(length), backlog > Bytes(0));
    }
}
