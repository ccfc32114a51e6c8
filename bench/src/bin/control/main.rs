//! What watching and tuning cost the worker.
//!
//! The service is the real one, asked over HTTP and the control socket. The worker is a real engine kept saturated
//! from memory, so it has no idle time in which to hide control work, and no sender limits it.

mod appliance;
mod holds;
mod policies;
mod reloading;
mod scraping;
mod worker;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use serde::Serialize;

use self::holds::Summary;
use self::policies::Change;
use self::reloading::Reloading;
use self::scraping::Scraping;

#[global_allocator]
static ALLOCATOR: fairwire_daemon::PageAligned = fairwire_daemon::PageAligned;

/// Measures what scrapes and reloads cost the worker. It takes two cores, and no privileges.
#[derive(Parser)]
struct Args {
    /// Active flows
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=65_536))]
    flows: u32,
    /// Classes in the policy that is reloaded
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..=190_000))]
    classes: u32,
    /// Pairs of a tenth of a second with a scrape and one without; short, so that both see the machine alike
    #[arg(long, default_value_t = 300, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Reloads in a run
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u32).range(1..))]
    reloads: u32,
    /// Identical runs for each kind of change
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(2..))]
    runs: u32,
    /// The kinds of change [default: every one]
    #[arg(long, value_delimiter = ',')]
    changes: Option<Vec<Change>>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Results {
    flows: u32,
    classes: u32,
    scraping: Scraping,
    reloading: Vec<Reloading>,
}

fn main() -> Result<()> {
    let Args { flows, classes, rounds, reloads, runs, changes, json } = Args::parse();
    worker::leave_the_worker_its_core();
    let scraping = scraping::measure(flows, rounds)?;
    let changes = changes.as_deref().unwrap_or(Change::value_variants()).iter();
    let reloading = changes.map(|&change| reloading::measure(change, flows, classes, reloads, runs));
    let results = Results { flows, classes, scraping, reloading: reloading.collect::<Result<_>>()? };
    if json {
        println!("{}", serde_json::to_string_pretty(&results)?);
    } else {
        print(&results);
    }
    Ok(())
}

fn print(Results { flows, classes, scraping, reloading }: &Results) {
    println!("{flows} active flows, {:.1} scrapes a second; median (least to greatest)", scraping.scrapes_per_second);
    println!("  packets a second, unscraped  {:.0}", scraping.packets_per_second_unscraped);
    println!("  packets a second, scraped    {:.0}", scraping.packets_per_second_scraped);
    println!("  cost in throughput, %        {:.2}", scraping.throughput_cost_percent);
    println!("    the same with no scrape    {:.2}", scraping.blank_cost_percent);
    println!("    from whole periods         {:.2}", scraping.direct_cost_percent);
    println!("  one scrape, ms               {:.1}", scraping.scrape_ms);
    println!(
        "  its CPU time, ms             {:.2} on the worker, {:.2} elsewhere",
        scraping.worker_ms, scraping.other_threads_ms
    );
    println!(
        "\nholds, µs                count  median CPU   p99.9 CPU  in every run  longest CPU  longest wall  page faults"
    );
    print_holds("slices of a scrape", &scraping.holds);
    for Reloading { change, reload_ms, dropped_packets, holds, scrape_holds, batch_holds } in reloading {
        let change = change.to_possible_value().expect("every change has a name");
        println!(
            "{classes} classes, {}: {reload_ms} ms a reload, {dropped_packets} packets dropped",
            change.get_name()
        );
        print_holds("slices of a reload", holds);
        print_holds("slices of a scrape", scrape_holds);
        print_holds("batches of packets", batch_holds);
    }
}

fn print_holds(name: &str, holds: &Summary) {
    let Summary { count, median_cpu_us: median, p999_cpu_us: p999, longest_cpu_us: cpu, longest_wall_us: wall, .. } =
        holds;
    let recurring = holds.longest_recurring_cpu_us.map_or_else(String::new, |longest| format!("{longest:.1}"));
    println!(
        "  {name:<20}{count:>8}{median:>12.1}{p999:>12.1}{recurring:>14}{cpu:>13.1}{wall:>14.1}{:>13}",
        holds.page_faults
    );
}
