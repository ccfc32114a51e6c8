//! Many packets in one pass, where what was looked up for one can be outdated by those before it.

use std::collections::HashMap;

use fairwire_engine::{Departure, Dropped, Engine, Port, Setup};
use fairwire_policy::Direction;
use fairwire_sched::Nanos;

use crate::rig::{MBIT, class, compile, udp};

const EXPEDITED: u8 = 46 << 2;

#[derive(Clone, Copy)]
struct Frame {
    head: [u8; 42],
    class: u32,
    number: u64,
}

#[derive(Default)]
struct Wire {
    reading: Vec<u8>,
    /// The number of each flow's last packet.
    last: HashMap<[u8; 42], u64>,
    sent: u64,
}

impl Port<Frame> for Wire {
    fn read(&mut self, frame: &Frame) -> (&[u8], u32) {
        self.reading = frame.head.to_vec();
        (&self.reading, 500)
    }

    fn can_send(&self) -> bool {
        true
    }

    fn send(&mut self, Departure { frame, class, .. }: Departure<Frame>) {
        assert_eq!(class, Some(frame.class), "packet {} is in another flow's class", frame.number);
        assert!(self.last.insert(frame.head, frame.number) < Some(frame.number), "packet {} is late", frame.number);
        self.sent += 1;
    }

    fn discard(&mut self, dropped: Dropped<Frame>) {
        panic!("dropped for {:?}", dropped.reason);
    }
}

#[test]
fn each_packet_finds_its_own_flow_while_a_full_table_turns_over() {
    let classes: String = (0..3).map(|net| class(&net.to_string(), net, "")).collect();
    let voice = "[[class]]\nname = \"voice\"\nmatch = [{ lan = \"10.0.0.0/24\", dscp = 46 }]";
    let (compiled, mut now) =
        (compile(100 * MBIT, &format!("aqm = \"none\"\nmax_flows = 16\n{classes}{voice}")), Nanos(0));
    let index = |name: &str| compiled.policy().find(name).unwrap();
    let setup = Setup::new(&compiled, Direction::Download);
    let (mut engine, mut wire) = (Engine::new(compiled.clone(), setup, now), Wire::default());
    let (mut random, mut batch, mut number) = (fastrand::Rng::with_seed(1), Vec::new(), 0);
    for _ in 0..2000 {
        for _ in 0..random.u8(..70) {
            let (net, is_marked) = (random.u8(..3), random.u8(..4) == 0);
            let mut head = udp(net, 1, random.u32(..9));
            head[15] = if is_marked { EXPEDITED } else { 0 };
            let class = if is_marked && net == 0 { index("voice") } else { index(&net.to_string()) };
            number += 1;
            batch.push(Frame { head, class, number });
        }
        engine.forward(now, &mut batch, &mut wire);
        engine.check_invariants();
        // Some passes leave a queue, and most do not.
        for _ in 0..random.u8(..200) {
            now += Nanos(40_000);
            engine.forward(now, &mut batch, &mut wire);
        }
    }
    assert_eq!(wire.sent + engine.depth_packets(), number);
}
