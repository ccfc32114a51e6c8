//! Timing one packet: which reply answers it, and whether the time until that reply is a round trip.
//!
//! That time is a round trip plus however long the far end waited before it sent anything. It may have delayed its
//! ACK, or have had nothing to send. [`Reply::judge`] keeps the times in which that wait is known to be short.

use bytemuck::{CheckedBitPattern, NoUninit};

use super::Micros;
use super::segment::{Plain, Segment, Timestamps, ahead, flag};

/// A receiver acknowledges at once when it holds more than one full segment (RFC 5681, section 4.2).
const FULL_SEGMENT: u16 = 1460;
/// Half of the shortest common delayed-ACK timer, which is 40 ms in Linux and Windows.
pub(super) const BELOW_ACK_TIMER: Micros = 20_000;
/// A sample may be wrong by this much, or by a 64th of itself.
const TOLERANCE: Micros = 600;
/// The unit of [`Reply::silence`].
const SILENCE_UNIT: Micros = 16;

/// A packet that is being timed. No packet is sent for the purpose.
#[derive(Clone, Copy, PartialEq, Eq, NoUninit, CheckedBitPattern)]
#[repr(C)]
pub(super) struct Probe {
    /// The sequence number after the packet, or its timestamp.
    value: u32,
    /// The bytes of data in the packet.
    len: u16,
    pub kind: ProbeKind,
    /// Counts a flow's probes, so that a late reply to an abandoned probe is ignored.
    pub serial: u8,
}

#[derive(Clone, Copy, PartialEq, Eq, NoUninit, CheckedBitPattern)]
#[repr(u8)]
pub(super) enum ProbeKind {
    None,
    /// A SYN or SYN-ACK, matched by its sequence number.
    Handshake,
    /// New data, matched by its sequence number.
    Data,
    /// A retransmission, matched by its timestamp, since an ACK does not say which copy it is for.
    Retransmission,
    /// A pure ACK, matched by its timestamp. The far end echoes that only when it has something to send.
    Ack,
}

/// The first packet in the reverse direction that showed that a [`Probe`] had been received.
#[derive(Clone, Copy, NoUninit, CheckedBitPattern)]
#[repr(C)]
pub(super) struct Reply {
    /// When it arrived.
    pub time: Micros,
    /// The time since the packet before it, which did not show that. The far end cannot have waited for longer.
    /// The greatest value means that this is not known.
    silence: u16,
    kind: ReplyKind,
    /// The probe's [`Probe::serial`].
    pub serial: u8,
}

#[derive(Clone, Copy, PartialEq, Eq, NoUninit, CheckedBitPattern)]
#[repr(u8)]
enum ReplyKind {
    /// It was sent for another reason, such as later data or data of its own.
    Incidental,
    /// TCP sends it as soon as the probe arrives.
    Immediate,
    /// A pure ACK of the probe alone: either immediate, or sent by the delayed-ACK timer.
    MaybeDelayed,
}

/// What to do with the time from a probe to its reply.
pub(super) enum Verdict {
    /// It shows that the round trip is this long.
    Sample(Micros),
    /// It is well above the flow's round trip so far. That counts only if the next few probes agree.
    Doubtful,
    /// It may be mostly the far end's idle time.
    Useless,
}

impl Probe {
    /// The probe that follows this one in its flow.
    pub fn next(self, kind: ProbeKind, segment: &Segment) -> Self {
        let timestamp = segment.timestamps.filter(|_| !kind.is_by_sequence());
        let value = timestamp.map_or_else(|| segment.end(), Timestamps::value);
        // Never 0, so that no reply is all zeros, which means that there is none.
        let serial = self.serial.wrapping_add(1).max(1);
        Self { value, len: u16::try_from(segment.len).unwrap_or(u16::MAX), kind, serial }
    }

    /// Whether a segment of the reverse direction shows that this probe, or a later packet, has been received.
    #[inline]
    pub fn is_answered_by(self, segment: &Segment) -> bool {
        self.kind != ProbeKind::None && self.answer_in(segment).is_some_and(|answer| ahead(answer, self.value) >= 0)
    }

    /// False only if it does not show that.
    #[inline(always)]
    pub fn may_be_answered_by(self, segment: &Plain<'_>) -> bool {
        let answer =
            if self.kind.is_by_sequence() { Some(segment.ack()) } else { segment.timestamps.map(Timestamps::echo) };
        answer.is_some_and(|answer| ahead(answer, self.value) >= 0)
    }

    #[inline]
    fn answer_in(self, segment: &Segment) -> Option<u32> {
        let answer = if self.kind.is_by_sequence() { segment.ack } else { segment.timestamps?.echo() };
        segment.has(flag::ACK).then_some(answer)
    }

    /// Describes a segment that answers this probe. The packet before it arrived `silence` ago, with `previous_ack`.
    pub fn reply(self, segment: &Segment, now: Micros, silence: Micros, previous_ack: u32) -> Reply {
        let is_exact = self.answer_in(segment) == Some(self.value);
        let kind = match self.kind {
            _ if !is_exact || segment.len > 0 || segment.has(flag::FIN) => ReplyKind::Incidental,
            ProbeKind::Handshake => ReplyKind::Immediate,
            // With SACK blocks, it was a later segment that released this ACK.
            ProbeKind::Data if segment.has_other_options => ReplyKind::Incidental,
            ProbeKind::Data if ahead(segment.ack, previous_ack) > self.len.max(FULL_SEGMENT).into() => {
                ReplyKind::Immediate
            }
            ProbeKind::Data | ProbeKind::Retransmission => ReplyKind::MaybeDelayed,
            ProbeKind::Ack | ProbeKind::None => ReplyKind::Incidental,
        };
        // If a later timestamp is echoed, the probe may never have been received, and the silence proves nothing.
        let silence = u16::try_from(silence / SILENCE_UNIT).ok().filter(|_| is_exact || self.kind.is_by_sequence());
        Reply { time: now, silence: silence.unwrap_or(u16::MAX), kind, serial: self.serial }
    }
}

impl ProbeKind {
    #[inline]
    pub const fn is_by_sequence(self) -> bool {
        matches!(self, Self::Handshake | Self::Data)
    }
}

impl Reply {
    /// Judges a reply that came `elapsed` after its probe left, in a flow whose round trip so far is `estimate`, or 0.
    ///
    /// The true round trip is at most `elapsed`, and at least `elapsed` less the silence before the reply.
    pub fn judge(self, elapsed: Micros, estimate: Micros) -> Verdict {
        let silence = if self.silence == u16::MAX { elapsed } else { Micros::from(self.silence) * SILENCE_UNIT };
        let tolerance = TOLERANCE.max(elapsed / 64);
        match self.kind {
            ReplyKind::Immediate => Verdict::Sample(elapsed),
            // Only half of the tolerance, since such samples can raise the estimate that the next is compared with.
            _ if elapsed <= estimate + tolerance / 2 => Verdict::Sample(elapsed),
            ReplyKind::MaybeDelayed if elapsed < estimate + BELOW_ACK_TIMER => Verdict::Sample(elapsed),
            // The longest time that is within the tolerance of both bounds.
            _ if silence <= 2 * tolerance => Verdict::Sample(elapsed - silence.min(elapsed).saturating_sub(tolerance)),
            ReplyKind::MaybeDelayed => Verdict::Doubtful,
            // The far end was sending all along, and even the lower bound is above the estimate.
            ReplyKind::Incidental if silence <= elapsed / 4 && elapsed - silence > estimate => Verdict::Doubtful,
            ReplyKind::Incidental => Verdict::Useless,
        }
    }
}
