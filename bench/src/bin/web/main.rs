//! What `fairwire web` costs, and how fast it answers, with many subscribers and a day of history.
//!
//! The service and the web server are the real ones, the server in a process of its own. The worker is a real engine
//! kept saturated from memory, so it has no idle time in which to hide a snapshot. The browsers make the requests that
//! the page makes. Rounds with the server and the browsers running alternate with rounds in which they are stopped.

mod appliance;
mod browsers;
mod server;
mod timeline;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Parser;
use fairwire_bench::{Estimate, Spread};
use serde::Serialize;

use self::appliance::Appliance;
use self::server::ServerProcess;
use self::timeline::Timeline;

/// Each browser refreshes this many times in a round, once a second.
const ROUND_SECONDS: u32 = 2;
/// After a pause the appliance's rates are stale, and it takes a quarter of a second to measure them again. A server
/// that runs all the time never meets that, so the rounds leave it out.
const CATCH_UP: Duration = Duration::from_millis(500);

#[global_allocator]
static ALLOCATOR: fairwire_daemon::PageAligned = fairwire_daemon::PageAligned;

/// Measures the web page's speed, memory and cost to the worker. It takes two cores, and no privileges.
#[derive(Parser)]
struct Args {
    /// Subscribers, a hundred to an access point and ten access points to a site
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=190_000))]
    subscribers: u32,
    /// Open browsers: on the overview, a subscriber, a site, the tree, and one typing searches
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100))]
    browsers: u32,
    /// Pairs of two seconds with the web server and two without
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Be the web server of the appliance on this socket
    #[arg(long, hide = true)]
    serve: Option<PathBuf>,
}

#[derive(Serialize)]
struct Results {
    subscribers: u32,
    browsers: u32,
    /// From a page's first request to its last answer. A class's page is drawn without its flows, which come
    /// from the appliance, so they are timed apart.
    page_ms: BTreeMap<&'static str, Spread>,
    server_peak_mb: f64,
    /// How far back a subscriber's graph of the day goes, and its points.
    history_hours: f64,
    history_points: usize,
    packets_per_second_alone: Spread,
    /// From the quiet moments about each spell of work.
    throughput_cost_percent: Estimate,
    /// From the rounds without the server: at the same moments, and at any that look like work. It should come to nothing.
    blank_cost_percent: Estimate,
    /// From whole rounds, pair by pair.
    direct_cost_percent: Estimate,
    /// The part of the time that the spells of work take.
    work_percent: Spread,
    /// The part of its time that the worker spent on snapshots while it was watched.
    worker_snapshot_percent: Spread,
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let Some(socket) = &args.serve {
        return server::serve(socket);
    }
    let results = Appliance::with(args.subscribers, |appliance| measure(appliance, &args))?;
    if args.json {
        println!("{}", serde_json::to_string_pretty(&results)?);
    } else {
        print(&results);
    }
    Ok(())
}

fn measure(appliance: &Appliance, &Args { subscribers, browsers, rounds, .. }: &Args) -> Result<Results> {
    let mut server = ServerProcess::start(&appliance.socket)?;
    let (history_hours, history_points) = browsers::day_of_history(server.address)?;
    browsers::wait_for_live_figures(server.address)?;
    let mut page_ms: BTreeMap<_, Vec<f64>> = BTreeMap::new();
    let (clock, mut pairs) = (server.cpu_clock()?, Vec::new());
    for round in 0..rounds {
        server.resume()?;
        // Each round meets the server's polling, once a second, at another phase.
        std::thread::sleep(CATCH_UP + Duration::from_secs(1) * round / rounds);
        let watched = Timeline::record(appliance, clock, || {
            for (page, ms) in browsers::browse(server.address, browsers, subscribers, round)? {
                page_ms.entry(page).or_default().push(ms);
            }
            server.pause()
        })?;
        let unwatched = Timeline::record(appliance, clock, || {
            std::thread::sleep(Duration::from_secs(ROUND_SECONDS.into()));
            Ok(())
        })?;
        pairs.push((watched, unwatched));
    }
    let each = |figure: fn(&Timeline, &Timeline) -> f64| pairs.iter().map(move |(on, off)| figure(on, off));
    Ok(Results {
        subscribers,
        browsers,
        page_ms: page_ms.into_iter().map(|(page, times)| (page, Spread::of(times))).collect(),
        server_peak_mb: server.finish()? as f64 / 1e6,
        history_hours,
        history_points,
        packets_per_second_alone: Spread::of(each(|_, off| off.packets_per_second())),
        throughput_cost_percent: Estimate::of(each(|on, _| on.lost_percent(on))),
        blank_cost_percent: Estimate::of(each(|on, off| off.lost_percent(on) + off.lost_percent(off))),
        direct_cost_percent: Estimate::of(each(|on, off| {
            100.0 * (1.0 - on.packets_per_second() / off.packets_per_second())
        })),
        work_percent: Spread::of(each(|on, _| on.work_percent())),
        worker_snapshot_percent: Spread::of(each(|on, _| on.job_percent())),
    })
}

fn print(results: &Results) {
    println!("{} subscribers, {} browsers; median (least to greatest)", results.subscribers, results.browsers);
    for (page, ms) in &results.page_ms {
        println!("  {:<32}{ms:.1}", format!("{page}, ms"));
    }
    println!("  the server's peak memory, MB    {:.0}", results.server_peak_mb);
    println!(
        "  a subscriber's history          {:.1} hours in {} points",
        results.history_hours, results.history_points
    );
    println!("  packets a second, unwatched     {:.0}", results.packets_per_second_alone);
    println!("  cost in throughput, %           {:.2}", results.throughput_cost_percent);
    println!("    the same sum, unwatched       {:.2}", results.blank_cost_percent);
    println!("    from whole rounds             {:.2}", results.direct_cost_percent);
    println!("  time with work going on, %      {:.1}", results.work_percent);
    println!("  worker's time on snapshots, %   {:.2}", results.worker_snapshot_percent);
}
