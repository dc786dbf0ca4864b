//! Finds and runs other programs, without a shell.

use std::{
    env,
    ffi::OsString,
    io::Write,
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{Command, Stdio},
    thread,
};

use anyhow::{Context, Result, anyhow, ensure};

/// Returns a search path of the running program's folder, then `$PATH`, then the system folders
/// that `su` leaves out of it.
pub fn search_path() -> Result<OsString> {
    let own = env::current_exe()?.parent().map(PathBuf::from);
    let mut folders: Vec<PathBuf> = own.into_iter().collect();
    folders.extend(env::var_os("PATH").iter().flat_map(env::split_paths));
    for system in ["/usr/sbin", "/usr/bin", "/sbin", "/bin"].map(PathBuf::from) {
        if !folders.contains(&system) {
            folders.push(system);
        }
    }
    env::join_paths(folders).context("the programs' folder cannot go in PATH")
}

/// Finds a program next to the running one or in `$PATH`, or says how to get it.
pub fn program(name: &str) -> Result<PathBuf> {
    which::which_in(name, Some(search_path()?), ".").map_err(|_| {
        let cure = match name {
            "peard" | "pearctl" | "pear-bench" => "build it with `make build`".into(),
            "ip" | "ss" => "install the package iproute2".into(),
            "bird" | "birdc" => "install the package bird2 or bird3".into(),
            "nft" => "install the package nftables".into(),
            "ping" => "install the package iputils-ping".into(),
            _ => format!("install the package {name}"),
        };
        anyhow!("{name} is neither next to pear-lab nor in PATH\n  help: {cure}")
    })
}

/// Runs `ip` commands, one a line, in the calling thread's namespace. Stops at the first that fails.
pub fn ip(commands: &str) -> Result<()> {
    run("ip", &["-batch", "-"], commands)
}

/// Runs a program to its end. It has its own process group, so Ctrl-C cannot leave a step half
/// done.
pub fn run(name: &str, arguments: &[&str], input: &str) -> Result<()> {
    let mut child = Command::new(program(name)?)
        .args(arguments)
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .with_context(|| format!("cannot run {name}"))?;
    let stdin = child.stdin.take();
    let output = thread::scope(|scope| {
        // A program that stops reading has failed, and says why itself.
        scope.spawn(|| stdin.map(|mut stdin| stdin.write_all(input.as_bytes())));
        child.wait_with_output()
    })?;
    ensure!(
        output.status.success(),
        "`{name} {}` failed: {}",
        arguments.join(" "),
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(())
}
