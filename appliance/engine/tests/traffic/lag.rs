//! The bound on lag in a tree, against a plain fluid server for each node.

use std::collections::HashMap;

use fairwire_sched::Nanos;

use crate::rig::{MBIT, Rig, class, compile, inner_class, seconds, udp};

const LARGEST: f64 = 1500.0;
const ROUNDING: f64 = 2.0;

/// A flow's index among the models, and its headers.
type Flow = (usize, [u8; 42]);

/// A flow or class in the model.
#[derive(Default)]
struct Model {
    parent: Option<usize>,
    weight: f64,
    real: f64,
    fluid: f64,
    served: f64,
}

/// Shares `bytes` among a node's children as GPS would.
fn serve_fluid(models: &mut [Model], parent: Option<usize>, mut bytes: f64) {
    while bytes > 1e-9 {
        let mut busy: Vec<_> = models.iter_mut().filter(|model| model.parent == parent && model.fluid > 1e-9).collect();
        let weights: f64 = busy.iter().map(|model| model.weight).sum();
        let step = busy.iter().map(|model| model.fluid / model.weight).fold(bytes / weights, f64::min);
        busy.iter_mut().for_each(|model| model.fluid -= step * model.weight);
        bytes = if busy.is_empty() { 0.0 } else { bytes - step * weights };
    }
}

fn path(models: &[Model], from: usize) -> Vec<usize> {
    std::iter::successors(Some(from), |&index| models[index].parent).collect()
}

/// A random tree up to four classes deep with three flows in each leaf: the models, the policy, and each flow's headers.
fn random_tree(random: &mut fastrand::Rng) -> (Vec<Model>, String, Vec<Flow>) {
    let mut models: Vec<Model> = vec![];
    for index in 0..14 {
        let parent = (index > 2).then(|| random.usize(..index)).filter(|&parent| path(&models, parent).len() < 4);
        let weight = [1, 1, 2, 7, 100, 10_000][random.usize(..6)].into();
        models.push(Model { parent, weight, ..Model::default() });
    }
    let (mut policy, mut flows) = (String::from("aqm = \"none\"\nbuffer_packets = 100000\n"), vec![]);
    for index in 0..14 {
        let parent = models[index].parent.map_or(String::new(), |parent| format!("parent = \"{parent}\"\n"));
        let keys = format!("{parent}weight = {}", models[index].weight);
        if models.iter().any(|model| model.parent == Some(index)) {
            policy += &inner_class(&index.to_string(), &keys);
            continue;
        }
        policy += &class(&index.to_string(), index as u8, &keys);
        for port in 0..3 {
            flows.push((models.len(), udp(index as u8, 1, port)));
            models.push(Model { parent: Some(index), weight: 1.0, ..Model::default() });
        }
    }
    (models, policy, flows)
}

fn arrive(rig: &mut Rig, models: &mut [Model], (flow, head): Flow, random: &mut fastrand::Rng) {
    let bytes = [64, 64, 576, 1500, random.u32(64..=1500)][random.usize(..5)];
    rig.engine.enqueue(rig.now, &head, bytes, (flow, 0), &mut |_| panic!("dropped"));
    rig.check();
    for index in path(models, flow) {
        models[index].real += f64::from(bytes);
        models[index].fluid += f64::from(bytes);
    }
}

fn depart(rig: &mut Rig, models: &mut [Model]) -> Option<f64> {
    rig.now = rig.engine.next_departure(rig.now)?;
    let sent = rig.engine.dequeue(rig.now, &mut |_| panic!("dropped")).expect("the link idled with work waiting");
    rig.check();
    for index in path(models, sent.frame.0) {
        models[index].real -= f64::from(sent.wire_len);
        models[index].served += f64::from(sent.wire_len);
        serve_fluid(models, models[index].parent, sent.wire_len.into());
    }
    Some(sent.wire_len.into())
}

#[test]
fn every_node_is_within_one_packet_of_gps_in_its_parent_and_reports_so() {
    let mut worst = 0f64;
    for seed in 0..12 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut models, policy, flows) = random_tree(&mut random);
        let mut rig = Rig::checked(compile(100 * MBIT, &policy));
        for step in 0..6000 {
            // Spells of overload and of draining, with lone packets and bursts.
            let chance = if step / 500 % 2 == 0 { 4 } else { 12 };
            if random.u8(..chance) == 0 {
                let flow = flows[random.usize(..flows.len())];
                (0..[1, 1, 2, 5, 16][random.usize(..5)]).for_each(|_| arrive(&mut rig, &mut models, flow, &mut random));
            }
            depart(&mut rig, &mut models);
            worst = models.iter().map(|model| (model.real - model.fluid).abs()).fold(worst, f64::max);
            assert!(worst <= LARGEST + ROUNDING, "seed {seed}, step {step}: {worst}");
            if step % 100 == 0 {
                let lags: HashMap<_, _> =
                    rig.report().classes.into_iter().map(|class| (class.name, class.standing.lag_bytes)).collect();
                for (index, model) in models[..14].iter().enumerate() {
                    assert!(
                        (lags[&index.to_string()] as f64 - (model.real - model.fluid)).abs() <= ROUNDING,
                        "seed {seed}"
                    );
                }
            }
        }
    }
    assert!(worst > LARGEST * 0.9, "the traffic never came near the bound");
}

#[test]
fn a_backlogged_flow_is_within_one_packet_a_level_of_its_share_of_the_link() {
    for seed in 0..12 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut models, policy, flows) = random_tree(&mut random);
        let mut rig = Rig::checked(compile(100 * MBIT, &policy));
        let share = |index: usize| {
            let siblings = models.iter().filter(|model| model.parent == models[index].parent);
            models[index].weight / siblings.map(|model| model.weight).sum::<f64>()
        };
        let shares: Vec<f64> =
            flows.iter().map(|&(flow, _)| path(&models, flow).into_iter().map(share).product()).collect();
        let mut total = 0.0;
        for _ in 0..4000 {
            for &flow in &flows {
                while models[flow.0].real < 8.0 * LARGEST {
                    arrive(&mut rig, &mut models, flow, &mut random);
                }
            }
            total += depart(&mut rig, &mut models).unwrap();
            for (&(flow, _), share) in flows.iter().zip(&shares) {
                let bound = path(&models, flow).len() as f64 * (LARGEST + ROUNDING);
                assert!((total * share - models[flow].served).abs() <= bound, "seed {seed}");
            }
        }
    }
}

#[test]
fn drops_and_ceilings_keep_lag_within_two_packets() {
    for seed in 0..8 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut policy =
            String::from("buffer_packets = 400\n") + &inner_class("site", "ceiling = \"25mbit\"\nweight = 9");
        for net in 0..12 {
            let parent = if net < 6 { "parent = \"site\"" } else { "" };
            let keys = format!("{parent}\nweight = {}\nceiling = \"{}mbit\"", 1 << random.u8(..8), random.u8(1..20));
            policy += &class(&net.to_string(), net, &keys);
        }
        let mut rig = Rig::checked(compile(50 * MBIT, &policy));
        for port in 0..36 {
            rig.send(udp(port as u8 / 3, 1, port), random.u32(64..=1500), random.u64(MBIT / 10..6 * MBIT));
        }
        for _ in 0..40 {
            rig.senders[random.usize(..36)].on ^= true;
            rig.run(Nanos(seconds(2).0 / 40));
        }
        let report = rig.report();
        assert!(report.counters.dropped_packets > 1000);
        let standings =
            report.classes.iter().map(|class| &class.standing).chain(report.flows.iter().map(|flow| &flow.standing));
        for standing in standings {
            assert!(standing.max_lag_bytes <= 3000 && standing.lag_bytes >= -1502, "seed {seed}: {standing:?}");
        }
    }
}

/// Two hundred children with random weights, in spells that take the link from one ready child past the length of a busy list
/// and back to none. From the middle on, frames may be as long as after a jumbo MTU is set.
#[test]
fn a_node_keeps_every_lag_exact_as_it_grows_and_as_packets_do() {
    for seed in 0..6 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut models, mut policy) = (Vec::new(), String::from("aqm = \"none\"\n"));
        for net in 0..200 {
            let weight = random.choice([1, 1, 2, 7, 100, 10_000]).unwrap();
            models.push(Model { weight: weight.into(), ..Model::default() });
            policy += &class(&net.to_string(), net, &format!("weight = {weight}"));
        }
        let mut rig = Rig::checked(compile(100 * MBIT, &policy));
        let (mut most_busy, mut has_emptied) = (0, false);
        for step in 0..3000 {
            let largest = if step < 1500 { 1500 } else { 9000 };
            for _ in 0..random.u8(..if step % 1000 < 40 { 22 } else { 2 }) {
                let (net, bytes) = (random.usize(..200), random.choice([64, 576, 1500, largest]).unwrap());
                rig.engine.enqueue(rig.now, &udp(net as u8, 1, 1), bytes, (net, 0), &mut |_| panic!("dropped"));
                models[net].real += f64::from(bytes);
                models[net].fluid += f64::from(bytes);
            }
            has_emptied |= depart(&mut rig, &mut models).is_none() && most_busy > 140 && step < 1000;
            rig.engine.tidy(rig.now);
            most_busy = most_busy.max(models.iter().filter(|model| model.real > 0.0).count());
            if step % 10 > 0 {
                continue;
            }
            for (class, model) in rig.report().classes.iter().zip(&models) {
                let lag = class.standing.lag_bytes as f64;
                assert!(lag.abs() <= f64::from(largest) + ROUNDING, "seed {seed}, step {step}: {lag}");
                // A scheduler that is replaced for a larger packet starts afresh, so the model holds only until then.
                assert!(
                    step >= 1500 || (lag - (model.real - model.fluid)).abs() <= ROUNDING,
                    "seed {seed}, step {step}"
                );
            }
        }
        assert!(has_emptied, "seed {seed}: the link never outgrew a list and then emptied; it had {most_busy}");
    }
}
