//! Every class's counters in a compact form, for a client that polls all of a large policy, as `fairwire web` does.
//!
//! A class is one short array of numbers. Its name and rules are sent only when the policy's classes have changed.

use std::cmp::Reverse;
use std::collections::HashMap;

use fairwire_engine::{DropReason, Limit, Row, first_by_key};
use fairwire_policy::{DEFAULT_CLASS, Match, PerDirection, Policy};
use serde::{Deserialize, Serialize};

use super::report::Stats;
use super::view::View;

/// The most unmatched hosts in a sample, for each direction. A scan of an unused prefix makes thousands.
const MAX_UNMATCHED_HOSTS: usize = 500;

/// The answer to the `sample` request.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Sample {
    /// The totals of both directions and the state of the wire, without classes or flows.
    pub stats: Stats,
    /// Identifies the list of classes. It differs after any change to a class, and after a restart.
    pub revision: u64,
    /// The policy's classes, parents first. `None` if the request gave the present revision.
    pub classes: Option<Vec<ClassInfo>>,
    /// The counters.
    pub directions: PerDirection<DirectionSample>,
}

/// What the policy says of a class.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ClassInfo {
    /// Its name.
    pub name: String,
    /// Its parent's index; `None` right under the link.
    pub parent: Option<u32>,
    /// The name of its plan.
    pub plan: Option<String>,
    /// Whether it is blocked, by its own key or an inherited one.
    pub blocked: bool,
    /// Its weight among its siblings.
    pub weight: PerDirection<u32>,
    /// Its ceiling.
    pub ceiling_bps: PerDirection<Option<u64>>,
    /// Its rules, as a policy has them.
    pub rules: Vec<String>,
    /// The `lan` prefixes of those rules.
    pub prefixes: Vec<String>,
    /// Whether a rule takes all the traffic of some address or VLAN, and not just one kind of traffic.
    pub has_address_rule: bool,
}

/// One direction's part of a [`Sample`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct DirectionSample {
    /// When the counters were read, by the engine's clock.
    pub time_ns: u64,
    /// In the order of [`Sample::classes`].
    pub classes: Vec<ClassSample>,
    /// The fastest LAN hosts whose flows no rule matches.
    pub unmatched: Vec<HostSample>,
}

/// A class's counters, as in `stats`. In JSON it is an array in the order of the fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "ClassArray", into = "ClassArray")]
pub struct ClassSample {
    /// The bytes sent, with overhead.
    pub charged_bytes: u64,
    /// The packets sent.
    pub sent_packets: u64,
    /// The packets dropped, but for redundant ACKs, which are no loss.
    pub dropped_packets: u64,
    /// The TCP segments that their senders sent again.
    pub retransmitted_packets: u64,
    /// The round trips measured.
    pub rtt_count: u64,
    /// The median of the recent ones.
    pub rtt_p50_ns: u64,
    /// How long its last sent packet had waited.
    pub last_delay_ns: u64,
    /// Its share.
    pub share_bps: u64,
    /// What limits it.
    pub limited_by: Limit,
    /// If that is an ancestor, the ancestor's index.
    pub limiting_class: Option<u32>,
}

#[derive(Serialize, Deserialize)]
struct ClassArray(u64, u64, u64, u64, u64, u64, u64, u64, Limit, Option<u32>);

impl From<ClassSample> for ClassArray {
    fn from(class: ClassSample) -> Self {
        Self(
            class.charged_bytes,
            class.sent_packets,
            class.dropped_packets,
            class.retransmitted_packets,
            class.rtt_count,
            class.rtt_p50_ns,
            class.last_delay_ns,
            class.share_bps,
            class.limited_by,
            class.limiting_class,
        )
    }
}

impl From<ClassArray> for ClassSample {
    fn from(array: ClassArray) -> Self {
        Self {
            charged_bytes: array.0,
            sent_packets: array.1,
            dropped_packets: array.2,
            retransmitted_packets: array.3,
            rtt_count: array.4,
            rtt_p50_ns: array.5,
            last_delay_ns: array.6,
            share_bps: array.7,
            limited_by: array.8,
            limiting_class: array.9,
        }
    }
}

/// The flows of one LAN host.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct HostSample {
    /// Its IP or MAC address, and any VLAN tags: `10.0.1.5 vlan 10`.
    pub host: String,
    /// How many flows it has in the flow table.
    pub flows: u32,
    /// Their rate, with overhead.
    pub sent_bps: u64,
}

impl ClassInfo {
    /// Describes each class of a policy.
    pub fn list(policy: &Policy) -> Vec<Self> {
        let is_address_rule =
            |rule: &Match| rule.tests.count() == 0 && (rule.lan.is_some() || rule.mac.is_some() || rule.vlan.is_some());
        let classes = policy.classes.iter().zip(0..).map(|(class, index)| Self {
            name: class.name.to_string(),
            parent: class.parent,
            plan: class.plan.as_deref().map(Into::into),
            blocked: policy.is_blocked(index),
            weight: class.weight.map(|weight| weight.get()),
            ceiling_bps: class.ceiling.map(|ceiling| ceiling.map(|rate| rate.0)),
            rules: class.matches.iter().map(Match::to_string).collect(),
            prefixes: class.matches.iter().filter_map(|rule| Some(rule.lan?.to_string())).collect(),
            has_address_rule: class.matches.iter().any(is_address_rule),
        });
        classes.collect()
    }
}

impl DirectionSample {
    pub(crate) fn of(view: View) -> Self {
        let analysis = view.analysis();
        let class = |(index, row): (usize, &Row)| {
            let (limited_by, limiting_class) = analysis.limit(index);
            ClassSample {
                charged_bytes: row.charged_bytes,
                sent_packets: row.sent_packets,
                dropped_packets: row.dropped_packets() - row.dropped(DropReason::AckFilter),
                retransmitted_packets: row.retransmitted_packets,
                rtt_count: row.rtt_ns.count,
                rtt_p50_ns: row.rtt_ns.p50,
                last_delay_ns: row.delay.0,
                share_bps: analysis.class_share(index),
                limited_by,
                limiting_class,
            }
        };
        let of_policy = &view.snapshot.classes()[..view.snapshot.compiled().policy().classes.len()];
        Self {
            time_ns: view.snapshot.time().0,
            classes: of_policy.iter().enumerate().map(class).collect(),
            unmatched: unmatched_hosts(view),
        }
    }
}

fn unmatched_hosts(View { direction, snapshot, rates, .. }: View) -> Vec<HostSample> {
    let default = snapshot.compiled().policy().find(DEFAULT_CLASS);
    let mut totals = HashMap::new();
    for (row, rate) in snapshot.flows().iter().zip(&rates.flows).filter(|(row, _)| row.class == default) {
        let (flows, sent_bps) = totals.entry(row.key.host()).or_insert((0, 0));
        (*flows, *sent_bps) = (*flows + 1, *sent_bps + rate);
    }
    let hosts: Vec<_> = totals.into_iter().collect();
    let order = |index: usize| (Reverse(hosts[index].1.1), hosts[index].0.words());
    let fastest = first_by_key(0..hosts.len(), MAX_UNMATCHED_HOSTS, order).into_iter().map(|index| {
        let (key, (flows, sent_bps)) = hosts[index];
        HostSample { host: key.label(direction).trim_start_matches("host ").to_owned(), flows, sent_bps }
    });
    fastest.collect()
}
