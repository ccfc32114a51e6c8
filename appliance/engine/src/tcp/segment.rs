//! Reads a TCP header (RFC 9293) and its timestamps option (RFC 7323).

use crate::packet::Headers;

const FIXED_HEADER: usize = 20;

/// The bits of [`Segment::flags`].
pub(super) mod flag {
    pub const FIN: u16 = 0x001;
    pub const SYN: u16 = 0x002;
    pub const RST: u16 = 0x004;
    pub const ACK: u16 = 0x010;
    /// ECE and CWR (RFC 3168), and AE, with which Accurate ECN makes a counter of the three.
    pub const ECN: u16 = 0x1c0;
}

const OPTION_END: u8 = 0;
pub(super) const OPTION_NOP: u8 = 1;
pub(super) const OPTION_TIMESTAMPS: u8 = 8;
pub(super) const TIMESTAMPS_LEN: u8 = 10;
/// The start of the layout that RFC 7323, appendix A, recommends. Nearly all segments with options have it.
const USUAL_TIMESTAMPS: [u8; 4] = [OPTION_NOP, OPTION_NOP, OPTION_TIMESTAMPS, TIMESTAMPS_LEN];

/// The header of a TCP segment.
#[derive(Clone, Copy, Debug)]
pub struct Segment<'a> {
    pub(super) seq: u32,
    pub(super) ack: u32,
    /// The control bits, and the reserved bits above them.
    pub(super) flags: u16,
    /// The bytes of data.
    pub(super) len: u32,
    pub(super) timestamps: Option<Timestamps<'a>>,
    /// Whether the TCP or IP header has an option besides timestamps and padding, or options that could not be read.
    pub(super) has_other_options: bool,
}

/// The body of the timestamps option. It is read only as far as is needed: the echo ends in a frame's second cache line.
#[derive(Clone, Copy, Debug)]
pub(super) struct Timestamps<'a>(&'a [u8; 8]);

impl Timestamps<'_> {
    /// TSval: the sender's clock.
    #[inline(always)]
    pub const fn value(self) -> u32 {
        word_at(self.0, 0)
    }

    /// TSecr: a `value` that the sender has received.
    #[inline(always)]
    pub const fn echo(self) -> u32 {
        word_at(self.0, 4)
    }
}

impl<'a> Segment<'a> {
    /// The TCP header of a frame that is `wire_len` bytes long, starts with `head` and has been parsed as `headers`.
    ///
    /// `None` for other protocols, for fragments, and for a header that is cut short or contradicts the lengths.
    #[inline(always)]
    pub fn read(head: &'a [u8], wire_len: u32, headers: &Headers) -> Option<Self> {
        // A host with segmentation offload may leave the IP length at zero in its own captures.
        let is_unset = headers.ip_len == if headers.key.is_v6() { 40 } else { 0 };
        let ip_len =
            if is_unset { wire_len.checked_sub(headers.network_offset.into())? } else { headers.ip_len.into() };
        if !headers.key.is_tcp() || headers.fragment {
            return None;
        }
        let (ip_offset, ip_header_len) = (u32::from(headers.network_offset), u32::from(headers.ip_header_len));
        let (fixed, rest) = head.get((ip_offset + ip_header_len) as usize..)?.split_first_chunk::<FIXED_HEADER>()?;
        let options_len = (usize::from(fixed[12] >> 4) * 4).checked_sub(FIXED_HEADER)?;
        let plain_ip_header = if headers.key.is_v6() { 40 } else { 20 };
        let (timestamps, has_other_options) = rest.get(..options_len).map_or((None, true), walk_options);
        Some(Self {
            seq: word_at(fixed, 4),
            ack: word_at(fixed, 8),
            flags: u16::from_be_bytes([fixed[12], fixed[13]]) & 0x0fff,
            len: ip_len.checked_sub(ip_header_len + (FIXED_HEADER + options_len) as u32)?,
            timestamps,
            has_other_options: has_other_options || ip_header_len != plain_ip_header,
        })
    }

    /// The TCP options of a frame that [`Segment::read`] accepts. `None` if its IP header has options too.
    pub(super) fn options(head: &'a [u8], headers: &Headers) -> Option<&'a [u8]> {
        let plain_ip_header = if headers.key.is_v6() { 40 } else { 20 };
        let tcp = head.get(usize::from(headers.network_offset) + plain_ip_header..)?;
        let options = tcp.get(FIXED_HEADER..usize::from(tcp.get(12)? >> 4) * 4);
        options.filter(|_| usize::from(headers.ip_header_len) == plain_ip_header)
    }

    /// Whether any of these flags is set.
    #[inline]
    pub(super) const fn has(&self, flags: u16) -> bool {
        self.flags & flags != 0
    }

    /// The sequence number after this segment. SYN and FIN take one each.
    #[inline]
    pub(super) const fn end(&self) -> u32 {
        self.seq.wrapping_add(self.len).wrapping_add(self.has(flag::SYN) as u32 + self.has(flag::FIN) as u32)
    }
}

/// A segment that neither opens nor closes its connection, and has no option but timestamps in their usual place.
pub(crate) struct Plain<'a> {
    fixed: &'a [u8; FIXED_HEADER],
    pub(super) timestamps: Option<Timestamps<'a>>,
    /// The bytes of data.
    pub(super) len: u32,
}

impl<'a> Plain<'a> {
    /// Gives `take` the TCP segment, which is no fragment, of a frame. False if it is not plain. An inlined `take`
    /// is compiled once with timestamps and once without.
    #[inline(always)]
    pub(crate) fn read(head: &'a [u8], headers: &Headers, take: impl FnOnce(Self) -> bool) -> bool {
        let tcp = head.get(usize::from(headers.network_offset) + usize::from(headers.ip_header_len)..);
        let Some((fixed, rest)) = tcp.and_then(<[u8]>::split_first_chunk) else { return false };
        let take = |header_len: u32, timestamps: Option<Timestamps<'a>>| {
            let len = u32::from(headers.ip_len).checked_sub(u32::from(headers.ip_header_len) + header_len);
            len.is_some_and(|len| take(Self { fixed, timestamps, len }))
        };
        // The top four bits are the header's length in words.
        match u16::from_be_bytes([fixed[12], fixed[13]]) & (0xf000 | flag::SYN | flag::FIN | flag::RST) {
            0x5000 => take(20, None),
            0x8000 => rest.first_chunk::<12>().is_some_and(|options| {
                options[..4] == USUAL_TIMESTAMPS && take(32, options.last_chunk().map(Timestamps))
            }),
            _ => false,
        }
    }

    #[inline(always)]
    pub(super) const fn seq(&self) -> u32 {
        word_at(self.fixed, 4)
    }

    #[inline(always)]
    pub(super) const fn ack(&self) -> u32 {
        word_at(self.fixed, 8)
    }
}

#[inline(always)]
const fn word_at<const N: usize>(bytes: &[u8; N], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

/// How far `a` is ahead of `b`, among numbers that wrap: sequence numbers, timestamps and our own short times.
#[inline]
pub(super) const fn ahead(a: u32, b: u32) -> i32 {
    a.wrapping_sub(b).cast_signed()
}

/// The timestamps, and whether there is anything else but padding.
#[inline]
fn walk_options(mut options: &[u8]) -> (Option<Timestamps<'_>>, bool) {
    if let Some((&USUAL_TIMESTAMPS, body @ [_, _, _, _, _, _, _, _])) = options.split_first_chunk() {
        return (body.first_chunk().map(Timestamps), false);
    }
    let (mut timestamps, mut has_other) = (None, false);
    loop {
        options = match *options {
            [] | [OPTION_END, ..] => return (timestamps, has_other),
            [OPTION_NOP, ..] => &options[1..],
            [kind, len @ 2..=u8::MAX, ..] if usize::from(len) <= options.len() => {
                let (option, rest) = options.split_at(len.into());
                match (kind, len) {
                    (OPTION_TIMESTAMPS, TIMESTAMPS_LEN) => timestamps = option.last_chunk().map(Timestamps),
                    _ => has_other = true,
                }
                rest
            }
            _ => return (timestamps, true),
        };
    }
}
