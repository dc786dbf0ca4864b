fn main() {
    println!("cargo::rerun-if-changed=src/baseline.c");
    let mut baseline = cc::Build::new();
    for flag in std::env::var("DEP_DPDK_CFLAGS").unwrap_or_default().split_whitespace() {
        baseline.flag(flag);
    }
    baseline
        .file("src/baseline.c")
        .opt_level(3)
        .force_frame_pointer(false)
        .extra_warnings(false)
        .compile("baseline");
}
