//! `fairwire web` and `demo --web`, over HTTP and in a browser.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use fairwire_testbed::{Namespace, Process};
use serde_json::Value;

use crate::browser::{Browser, DESKTOP, PHONE, http};
use crate::site::{BINARY, PATIENCE, Site, outcome, until};

/// On the loopback of a namespace of the test's own.
const ADDRESS: &str = "127.0.0.1:19470";
const MARKUP: &str = r#"<img src=x onerror="document.body.remove()"> &amp; ../?#%</script>"#;
const ENTER: &str = "\u{e007}";

fn get(namespace: &Namespace, path: &str, headers: &str) -> Result<(u16, String, String), String> {
    http(namespace, ADDRESS, &format!("GET {path} HTTP/1.1\r\n{headers}"), "")
}

fn start_web(site: &Site, flags: &[&str]) -> Process {
    let mut command = site.testbed.middle.command(BINARY);
    command.arg("web").args(flags).arg("--socket").arg(site.path("control.sock"));
    let web = Process::spawn(command.stderr(File::create(site.path("web.log")).unwrap())).unwrap();
    until(|| get(&site.testbed.middle, "/", "Host: localhost"));
    web
}

fn url(path: &str) -> String {
    format!("http://{ADDRESS}/{path}")
}

/// The page that is open fits a desktop and a phone, holds only our elements, and has logged nothing.
#[track_caller]
fn check_page(browser: &Browser, name: &str) {
    for (suffix, screen, scheme) in
        [("phone", PHONE, "light"), ("dark", DESKTOP, "dark"), ("desktop", DESKTOP, "light")]
    {
        browser.emulate(screen, scheme);
        browser.screenshot(&format!("{name}-{suffix}"));
        let width = browser.evaluate("document.documentElement.scrollWidth").as_u64().unwrap();
        assert!(width <= screen.0.into(), "{name} is {width} pixels wide on a {suffix}");
        let spilled =
            "[...document.querySelectorAll('dt, dd, .value')].filter(node => node.scrollWidth > node.clientWidth)";
        assert_eq!(browser.evaluate(&format!("{spilled}.map(node => node.innerText).join()")), "", "{name}-{suffix}");
    }
    assert_eq!(browser.texts("main img, main script"), [""; 0]);
    let text = browser.texts("body").concat();
    assert!(!["undefined", "NaN", "null", "Infinity", "[object"].iter().any(|word| text.contains(word)), "{text}");
    assert_eq!(browser.console(), [Value::Null; 0], "{name}");
}

#[test]
fn another_address_than_loopback_needs_a_password() {
    let Some(site) = Site::new() else { return };
    let refusal = |flags: &[&str]| outcome(site.testbed.middle.command(BINARY).arg("web").args(flags)).unwrap_err();
    for address in ["0.0.0.0:8080", "[::]:8080"] {
        assert!(refusal(&["--listen", address]).contains("needs a password"));
    }
    assert!(refusal(&["--password-file", "/dev/null"]).contains("is empty"));
    assert!(refusal(&["--host", "https://shaper.example/"]).contains("a name alone"));

    fs::write(site.path("password"), "sesame\n").unwrap();
    let file = site.path("password").display().to_string();
    let mut web =
        start_web(&site, &["--listen", "0.0.0.0:19470", "--password-file", &file, "--host", "shaper.example"]);
    assert!(refusal(&[]).contains("cannot listen on 127.0.0.1:19470"));

    let (namespace, login) = (&site.testbed.middle, "Authorization: Basic YW55OnNlc2FtZQ==");
    let status = |path: &str, headers: &str| get(namespace, path, headers).unwrap().0;
    for path in ["/", "/assets/app.js", "/api/overview"] {
        assert_eq!(status(path, "Host: localhost"), 401);
        assert_eq!(status(path, "Host: localhost\r\nAuthorization: Basic YW55Om5v"), 401);
        assert_eq!(status(path, &format!("Host: other.example\r\n{login}")), 403);
        let (status, head, _) = get(namespace, path, &format!("Host: shaper.example\r\n{login}")).unwrap();
        assert!(status == 200 && head.contains("content-security-policy: default-src 'none';"), "{head}");
    }
    let known = format!("Host: localhost\r\n{login}");
    assert_eq!(["/api/set", "/assets/../Cargo.toml", "/nowhere"].map(|path| status(path, &known)), [404; 3]);
    assert_eq!(status("/api/search?q=%ff%00%&q", &known), 200);
    assert_eq!(http(namespace, ADDRESS, &format!("POST /api/overview HTTP/1.1\r\n{known}"), "{}").unwrap().0, 405);

    // More clients than it keeps, each stalled in its request.
    let stall =
        |_| TcpStream::connect(ADDRESS).and_then(|mut stream| stream.write_all(b"GET /").map(|()| stream)).unwrap();
    let _stalled: Vec<TcpStream> = namespace.run(|| (0..300).map(stall).collect());
    assert_eq!(status("/api/tree", &known), 200);
    assert!(web.terminate(PATIENCE).unwrap().success());
}

#[test]
fn every_page_follows_a_live_appliance_and_keeps_names_as_text() {
    let Some(site) = Site::new() else { return };
    let Some(browser) = Browser::open(&site.testbed.middle) else { return };
    let mut web = start_web(&site, &[]);
    for path in ["class?name=north", "tree", "unmatched", "search?q=1", ""] {
        browser.go(&url(path));
        browser.shows("#notices", &["No appliance is running"]);
    }
    check_page(&browser, "waiting");

    let mut appliance = site.start(site.run_command());
    let _traffic = site.traffic();
    let change = |arguments: &[&str]| drop(site.fairwire(arguments).unwrap());
    change(&["class", "add", MARKUP, "--ceiling", "600kbit", "--match", "lan=10.7.0.0/24"]);
    change(&["class", "move", "flat-1", MARKUP]);
    change(&["class", "add", "flat-9", "--parent", MARKUP, "--match", "lan=10.7.0.9"]);
    change(&["set", "class.flat-1.ceiling", "2mbit"]);
    browser.shows("#status", &["Live"]);
    browser.shows("[data-list=worst]", &["flat-1", MARKUP]);
    browser.shows("[data-list=sites] li:first-child", &[MARKUP, "At ceiling"]);
    browser.shows("[data-list=busiest]", &[r#"odd "one"\u{a}\u{1b}[2J"#]);
    let edge = browser.evaluate("document.querySelector('.plot').clientWidth").as_i64().unwrap() / 2 - 25;
    browser.hover(".plot", edge);
    browser.shows(".tooltip", &["Rate", "Mbit/s"]);
    check_page(&browser, "overview");

    // Search, open the result, follow its link to the class that limits it, and go back.
    browser.type_into("#search", "FLAT");
    browser.shows("[data-list=results]", &["flat-1", "flat-9", MARKUP]);
    check_page(&browser, "search");
    browser.type_into("#search", &format!("-1{ENTER}"));
    browser.shows("#download .verdict", &[&format!("Limited by {MARKUP}, which is full at 600 kbit/s")]);
    browser.shows("[data-list=flows]", &["udp 192.0.2.1:7001 > 192.0.2.2:7001", "Lag", "Depth"]);
    check_page(&browser, "class");
    browser.click("#download .verdict a");
    browser.shows("h1, #download .verdict", &[MARKUP, "its own ceiling of 600 kbit/s"]);
    browser.click(".tabs a[href*=day]");
    browser.call("/refresh", serde_json::json!({}));
    browser.shows("h1, .tabs [aria-current]", &[MARKUP, "Day"]);
    check_page(&browser, "site");
    browser.evaluate("history.go(-2)");
    browser.shows("h1", &["flat-1"]);

    browser.click("nav a[href=tree]");
    browser.shows("[data-list=tree]", &[MARKUP, "flat-9", "south", "Own ceiling"]);
    check_page(&browser, "tree");
    browser.click("a.toggle");
    browser.call("/refresh", serde_json::json!({}));
    browser.shows("[data-list=tree]", &[MARKUP, "odd"]);
    assert!(!browser.texts("[data-list=tree]").concat().contains("flat-9"));

    browser.click("nav a[href=unmatched]");
    browser.shows("[data-list=hosts]", &["192.0.2.2", "Now"]);
    check_page(&browser, "unmatched");
    browser.go(&url("class?name=flat-2"));
    browser.shows("main", &["There is no class flat-2", "Did you mean"]);

    // The busiest two change places, but not while the pointer is on them.
    browser.go(&url(""));
    let (first, second) = ("[data-list=busiest] li:nth-child(1)", "[data-list=busiest] li:nth-child(2)");
    browser.shows(first, &["odd"]);
    browser.hover(first, 0);
    change(&["class", "move", "flat-1", "north"]);
    change(&["set", "class.south.ceiling", "100kbit"]);
    browser.shows("[data-list=sites] li:first-child", &["south", "At ceiling"]);
    browser.shows(second, &["flat-1", "Mbit/s"]);
    browser.hover("h1", 0);
    browser.shows(first, &["flat-1"]);

    change(&["set", "link.upload", "none", "link.observe", "true"]);
    browser.shows("#notices, .tile", &["Observing only", "Not shaped"]);
    check_page(&browser, "observing");
    change(&["set", "link.observe", "false", "class.north.blocked", "true"]);
    browser.go(&url("class?name=flat-1"));
    browser.shows("#download .verdict", &["Blocked"]);

    appliance.terminate(PATIENCE).unwrap();
    browser.shows("#status, #notices", &["Stopped", "The appliance does not answer"]);
    check_page(&browser, "stopped");
    let _appliance = site.start(site.run_command());
    browser.shows("#status, #download .verdict", &["Live", "Limited by the link"]);
    let strokes =
        browser.evaluate("document.querySelector('.plot path.line.download').getAttribute('d').split('M').length - 1");
    assert!(strokes.as_u64().unwrap() >= 2, "the graph has no gap");
    check_page(&browser, "recovered");

    web.terminate(PATIENCE).unwrap();
    browser.shows("#status", &["Offline"]);
    let _web = start_web(&site, &[]);
    browser.shows("#status", &["Live"]);
}

#[test]
fn the_demo_shows_why_each_of_its_callers_is_slow() {
    let _share = crate::site::share_of_cores();
    if !fairwire_testbed::privileged() {
        return;
    }
    let namespace = Namespace::new().unwrap();
    let Some(browser) = Browser::open(&namespace) else { return };
    let directory = tempfile::tempdir().unwrap();
    let mut command = namespace.command(BINARY);
    let mut demo = Process::spawn(command.args(["demo", "--web"]).env("TMPDIR", directory.path())).unwrap();
    until(|| get(&namespace, "/", "Host: localhost"));

    browser.go(&url(""));
    browser.shows("[data-list=worst]", &["Mill House", "Hilltop-AP2 is full"]);
    check_page(&browser, "demo");
    for (name, cause) in [("Ridge+Farm", "Its line is slow"), ("Ferry+Office", "Packets are lost elsewhere")] {
        browser.go(&url(&format!("class?name={name}")));
        browser.shows("#download .verdict", &["Not limited here", cause]);
    }
    check_page(&browser, "demo-subscriber");
    browser.type_into("#search", &format!("100.64.1.12{ENTER}"));
    browser.shows("h1, .badges, #download .verdict", &["Oak Cottage", "Plan basic", "its own ceiling of 5 Mbit/s"]);
    browser.go(&url("unmatched"));
    browser.shows("main", &["100.64.4.77"]);

    assert!(demo.terminate(PATIENCE).unwrap().success());
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 0);
}

#[test]
fn the_demo_stops_by_itself() {
    let _share = crate::site::share_of_cores();
    for line in ["demo --listen 80", "demo --duration 1s", "demo --virtual --listen 80", "demo --web --json"] {
        assert!(outcome(Command::new(BINARY).args(line.split(' '))).unwrap_err().contains("Usage"), "{line}");
    }
    if fairwire_testbed::privileged() {
        let mut command = Namespace::new().unwrap().command(BINARY);
        let mut demo = Process::spawn(command.args(["demo", "--web", "--duration", "1s"])).unwrap();
        assert!(demo.wait_for(PATIENCE).unwrap().success());
    }
}

#[test]
fn an_unprivileged_user_with_the_directory_s_group_can_watch_and_no_more() {
    let Some(site) = Site::new() else { return };
    fs::set_permissions(site.path(""), Permissions::from_mode(0o755)).unwrap();
    // The build directory may be closed to other users.
    fs::copy(BINARY, site.path("fairwire")).unwrap();
    let as_nobody = |socket: &str, line: &str| {
        let mut command = site.testbed.middle.command("setpriv");
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]).arg(site.path("fairwire"));
        command.arg("--socket").arg(site.path(socket)).args(line.split(' '));
        command
    };
    let status = || get(&site.testbed.middle, "/api/overview", "Host: localhost").map(|answer| answer.2);
    let wait_for =
        |words: &str| until(|| status().and_then(|body| if body.contains(words) { Ok(()) } else { Err(body) }));
    let mut appliance = site.start(site.run_command());
    let _web = Process::spawn(as_nobody("control.sock", "web").stderr(Stdio::null())).unwrap();
    wait_for("permission denied");

    std::os::unix::fs::chown(site.path("control.sock.read-only"), None, Some(65534)).unwrap();
    wait_for("\"failure\":null");
    for (socket, words) in [("control.sock", "permission denied"), ("control.sock.read-only/socket", "is read-only")] {
        assert!(outcome(&mut as_nobody(socket, "set link.upload 2mbit")).unwrap_err().contains(words));
    }
    appliance.terminate(PATIENCE).unwrap();
    wait_for("no appliance is running");
    let _appliance = site.start(site.run_command());
    wait_for("\"failure\":null");
}
