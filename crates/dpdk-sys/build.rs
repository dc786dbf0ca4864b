//! Finds libdpdk, compiles the shim and generates the bindings.
//!
//! Crates that depend on this one get DPDK's compiler flags, separated by spaces, in `DEP_DPDK_CFLAGS`.

use std::{env, panic, path::PathBuf, process::Command};

const INSTALL: &str = "on Debian or Ubuntu: apt install libdpdk-dev libclang-dev pkg-config gcc; \
    on Fedora: dnf install dpdk-devel clang-devel; for a DPDK of your own, set PKG_CONFIG_PATH";

const FUNCTIONS: &[&str] = &[
    "pear_.*",
    "rte_eal_(init|has_hugepages|hotplug_remove)",
    "rte_thread_(un)?register",
    "rte_get_tsc_hz|rte_timer_manage",
    "rte_dev_(probe|name)",
    "rte_mempool_in_use_count|rte_pktmbuf_free_bulk",
    "rte_eth_dev_(info_get|socket_id|configure|adjust_nb_rx_tx_desc|set_mtu|set_ptypes)",
    "rte_eth_dev_(default_mac_addr_set|set_mc_addr_list|callback_register|start|stop|close)",
    "rte_eth_(find_next|[rt]x_queue_setup|macaddr_get|stats_get)",
    "rte_eth_(promiscuous_enable|allmulticast_enable)",
];

fn main() {
    if let Err(problem) = build() {
        println!("cargo::error={}", problem.split_whitespace().collect::<Vec<_>>().join(" "));
        println!("cargo::error=help: {INSTALL}");
    }
}

fn build() -> Result<(), String> {
    println!("cargo::rerun-if-changed=src/shim.c");
    println!("cargo::rerun-if-changed=src/shim.h");
    let mut libdpdk = pkg_config::Config::new();
    libdpdk.atleast_version("22.11").cargo_metadata(false);
    libdpdk
        .probe("libdpdk")
        .map_err(|_| "pkg-config finds no libdpdk of version 22.11 or later")?;
    let flags = compiler_flags()?;
    println!("cargo::metadata=cflags={}", flags.join(" "));

    let mut shim = cc::Build::new();
    for flag in &flags {
        shim.flag(flag);
    }
    shim.file("src/shim.c").opt_level(3).define("_GNU_SOURCE", None).extra_warnings(false);
    shim.try_compile("pear_shim").map_err(|error| format!("cannot compile the shim: {error}"))?;
    // After the shim, because a linker looks for a symbol in the libraries that follow its use.
    libdpdk.cargo_metadata(true).probe("libdpdk").map_err(|error| error.to_string())?;
    generate(&flags)
}

/// DPDK's flags. One that was built for its own machine must not tie our programs to ours.
fn compiler_flags() -> Result<Vec<String>, String> {
    let program = env::var_os("PKG_CONFIG").unwrap_or("pkg-config".into());
    let output = Command::new(program).args(["--cflags", "libdpdk"]).output();
    let output = output.map_err(|error| format!("cannot run pkg-config: {error}"))?;
    let baseline = |flag| if flag == "-march=native" { "-march=corei7" } else { flag };
    let flags = String::from_utf8_lossy(&output.stdout);
    Ok(flags.split_whitespace().map(baseline).map(String::from).collect())
}

fn generate(flags: &[String]) -> Result<(), String> {
    // bindgen panics when libclang is missing.
    let bindings = panic::catch_unwind(|| {
        bindgen::builder()
            .header("src/shim.h")
            .clang_args(flags)
            .allowlist_function(FUNCTIONS.join("|"))
            .allowlist_var("PEAR_.*|RTE_MAX_(ETHPORTS|LCORE)|RTE_PKTMBUF_HEADROOM")
            .allowlist_type("pear_.*|rte_eth_rx_mq_mode")
            .blocklist_type("rte_mbuf|rte_mempool")
            .prepend_enum_name(false)
            .derive_default(true)
            .generate_comments(false)
            .generate()
    });
    let bindings = bindings.map_err(|_| "cannot load libclang")?;
    let bindings = bindings.map_err(|error| format!("cannot read DPDK's headers: {error}"))?;
    let folder = PathBuf::from(env::var_os("OUT_DIR").ok_or("OUT_DIR is not set")?);
    bindings.write_to_file(folder.join("bindings.rs")).map_err(|error| error.to_string())
}
