//! The report in a real browser.

use std::path::Path;

use crate::{
    chromium::Tab,
    support::{WILD, graph, name, text},
};

fn report(topology: &Path) -> Tab {
    let folder = tempfile::tempdir().unwrap();
    let page = folder.path().join("report.html");
    text(&[name(topology), "--hosts", "10", "--report", name(&page)]);
    Tab::open(&page)
}

fn ring() -> Tab {
    report(&graph(9, (0..9).map(|node| (node, (node + 1) % 9))))
}

fn step(tab: &mut Tab) -> u64 {
    tab.evaluate("document.querySelector('#step').valueAsNumber").as_u64().unwrap()
}

#[test]
#[ignore = "needs chromium: make test-browser"]
fn a_reader_steps_through_a_failure_in_which_only_ip_loops() {
    let mut tab = ring();
    assert_eq!([".cross", ".trail", "#back:enabled"].map(|it| tab.count(it)), [0; 3]);
    assert_eq!(["#ip .router", "#pear .router", ".charts svg"].map(|it| tab.count(it)), [9, 9, 8]);
    tab.click("#next");
    assert!(tab.text("#event").contains("fails"));
    assert_eq!(tab.count(".cross"), 2);

    let (mut ip, mut pear) = (String::new(), String::new());
    while tab.count("#next:enabled") == 1 {
        let before = step(&mut tab);
        tab.click("#next");
        assert_eq!(step(&mut tab), before + 1);
        ip += &(tab.text("#ip figcaption") + &tab.text("#ip svg"));
        pear += &(tab.text("#pear figcaption") + &tab.text("#pear svg"));
    }
    assert!(ip.contains("It loops") && ip.contains("×3") && !ip.contains("TFR"), "{ip}");
    assert!(
        pear.contains("Dropped by TFR") && !pear.contains("It loops") && !pear.contains("×3"),
        "{pear}"
    );
    for scheme in ["#ip figcaption", "#pear figcaption"] {
        assert!(tab.text(scheme).starts_with("Delivered"));
    }
    tab.assert_quiet();
}

#[test]
#[ignore = "needs chromium: make test-browser"]
fn keys_and_buttons_move_the_replay_and_stop_at_its_ends() {
    let mut tab = ring();
    for (key, expected) in
        [("ArrowLeft", 0), ("ArrowRight", 1), ("ArrowRight", 2), ("ArrowLeft", 1)]
    {
        tab.press(key);
        assert_eq!(step(&mut tab), expected);
    }
    tab.click("#back");
    assert_eq!(tab.text("#clock"), "before");
    tab.click("#whole");
    tab.click("#play");
    tab.wait_until("document.querySelector('#next').disabled");
    assert_eq!(tab.text("#play"), "Play");
    tab.assert_quiet();
}

#[test]
#[ignore = "needs chromium: make test-browser"]
fn labels_stay_text_and_the_page_fits_a_phone() {
    let mut tab = report(WILD.as_ref());
    let map = tab.text("#crowds svg");
    for label in
        ["Zürich", "Liège", "</script><b id=x>{data}", "<img src=x", "None (r9)", "None (r10)"]
    {
        assert!(map.contains(label), "{label}: {map}");
    }
    assert_eq!(tab.count("img, b"), 0);
    tab.resize(360);
    assert_eq!(tab.evaluate("document.documentElement.scrollWidth <= 360"), true);
    tab.assert_quiet();
}

#[test]
#[ignore = "needs chromium: make test-browser"]
fn a_network_with_no_failure_to_show_says_so() {
    let mut tab = report(&graph(1, []));
    assert!(tab.text("#scene").contains("none to show"));
    assert_eq!(["#player[hidden]", "#crowds .router"].map(|it| tab.count(it)), [1, 1]);
    tab.assert_quiet();
}
