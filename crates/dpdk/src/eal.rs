//! DPDK's environment: started once, and leaving threads and cores to the program.

use std::{
    ffi::{CString, c_char},
    io::{self, Write},
    marker::PhantomData,
    mem, ptr,
    sync::{
        OnceLock,
        atomic::{AtomicBool, AtomicU8, Ordering::SeqCst},
    },
};

use dpdk_sys as sys;

use crate::{Error, Hugepages, arguments, error::MORE_LOG, hugepages, logging, spec::Spec};

const MEMORY_MIB: std::ops::RangeInclusive<usize> = 1..=65_536;
/// DPDK probes every PCI device unless some are listed. This one is nowhere.
const NO_DEVICE: &str = "ffff:ff:1f.7";

#[derive(Clone, Debug)]
pub struct EalOptions {
    pub hugepages: Hugepages,
    /// Taken at the start, at most 65,536. With hugepages DPDK takes more as it needs; without, it cannot.
    pub memory_mib: usize,
    /// What [`Device::open`](crate::Device::open) will be given. PCI devices decide how memory is addressed.
    pub devices: Vec<String>,
    /// These override ours. With `--log-level`, DPDK's log goes to standard error.
    pub extra_args: Vec<String>,
}

impl Default for EalOptions {
    fn default() -> Self {
        Self { hugepages: Hugepages::Auto, memory_mib: 64, devices: vec![], extra_args: vec![] }
    }
}

/// Proof that DPDK has started.
#[derive(Clone, Copy, Debug)]
pub struct Eal {
    /// Whether mbufs may lie across page boundaries. NICs get DPDK's usual layout: behind an IOMMU,
    /// QEMU's e1000e and vmxnet3 drop a frame that spans two pages.
    pub(crate) dense_pools: bool,
}

impl Eal {
    /// Starts DPDK, once per process. It shares nothing with other processes, so any number may run.
    pub fn init(options: &EalOptions) -> Result<Eal, Error> {
        static STARTED: AtomicBool = AtomicBool::new(false);
        if !MEMORY_MIB.contains(&options.memory_mib) {
            let problem = format!("cannot start DPDK with {} MiB", options.memory_mib);
            return Err(Error::new(problem, format!("ask for 1 to {} MiB", MEMORY_MIB.end())));
        }
        let affinity = Affinity::of_this_thread()?;
        let refused = options.extra_args.iter().any(|arg| arg == "--no-huge");
        let wish = if refused { Hugepages::Never } else { options.hugepages };
        let claim = hugepages::claim(wish, options.memory_mib)?;
        let specs = options.devices.iter().map(|text| Spec::parse(text));
        let specs = specs.collect::<Result<Vec<_>, _>>()?;
        let dense_pools =
            specs.iter().all(|spec| !spec.is_pci) || specs.iter().any(|spec| spec.is("af_xdp"));
        let arguments = arguments(options, &specs, claim.is_some(), affinity.last())?;
        if STARTED.swap(true, SeqCst) {
            return Err(Error::new(
                "DPDK was started twice",
                "call Eal::init once, and copy its result",
            ));
        }
        logging::capture(options.extra_args.iter().any(|arg| arg.starts_with("--log-level")));

        // DPDK may keep pointers into its arguments, and reorders the list of them.
        static ARGUMENTS: OnceLock<Vec<Vec<AtomicU8>>> = OnceLock::new();
        let writable =
            |word: CString| word.into_bytes_with_nul().into_iter().map(AtomicU8::new).collect();
        let kept = ARGUMENTS.get_or_init(|| arguments.into_iter().map(writable).collect());
        let pointers = kept.iter().map(|word| word.as_ptr().cast_mut().cast());
        let mut argv: Vec<*mut c_char> = pointers.chain([ptr::null_mut()]).collect();
        let count = argv.len() as i32 - 1;
        IS_STARTING.store(true, SeqCst);
        // SAFETY: the function lives for ever.
        unsafe { libc::atexit(explain_exit) };
        // SAFETY: `argv` holds `count` strings that live for ever, and this is the only call.
        let (parsed, errno) =
            unsafe { (sys::rte_eal_init(count, argv.as_mut_ptr()), sys::pear_errno()) };
        IS_STARTING.store(false, SeqCst);
        affinity.restore();
        let check_arguments =
            format!("check the EAL arguments {:?}; {MORE_LOG}", options.extra_args);
        match (parsed, errno) {
            (..0, libc::ENOMEM | libc::EACCES) if claim.is_some() => Err(Error::from_dpdk(
                "cannot start DPDK",
                errno,
                hugepages::cure(options.memory_mib),
            )),
            (..0, _) => Err(Error::from_dpdk("cannot start DPDK", errno, check_arguments)),
            _ if parsed < count - 1 => {
                Err(Error::new("cannot start DPDK: an argument is not an option", check_arguments))
            }
            _ => Ok(Eal { dense_pools }),
        }
    }

    pub fn uses_hugepages(self) -> bool {
        // SAFETY: DPDK has started.
        unsafe { sys::rte_eal_has_hugepages() != 0 }
    }

    /// Gives this thread a cache in every pool. Call it after pinning the thread.
    pub fn register_thread(self) -> Result<Lcore, Error> {
        // SAFETY: DPDK has started, and these touch this thread's state or take DPDK's lock.
        unsafe {
            let registers = !sys::pear_thread_has_lcore();
            if registers && sys::rte_thread_register() != 0 {
                let help = format!("at most {} threads may use DPDK", sys::RTE_MAX_LCORE);
                return Err(Error::new("cannot register a thread with DPDK", help));
            }
            Ok(Lcore { registers, _this_thread: PhantomData })
        }
    }

    /// The time stamp counter.
    #[inline]
    pub fn cycles(self) -> u64 {
        // SAFETY: every x86-64 has the instruction.
        unsafe { std::arch::x86_64::_rdtsc() }
    }

    pub fn cycles_per_second(self) -> u64 {
        // SAFETY: DPDK has started.
        unsafe { sys::rte_get_tsc_hz() }
    }
}

static IS_STARTING: AtomicBool = AtomicBool::new(false);

/// DPDK 25.11 ends the process at an argument that it refuses, when its log has yet to be shown.
extern "C" fn explain_exit() {
    if IS_STARTING.load(SeqCst) {
        let why = logging::FIRST_LINE.get().map_or("it refuses an argument", String::as_str);
        let error = Error::new(format!("cannot start DPDK: {why}"), "check the EAL arguments");
        let _ = writeln!(io::stderr(), "{error}");
        // SAFETY: the process is ending anyway.
        unsafe { libc::_exit(1) }
    }
}

/// Keeps a thread registered.
#[must_use]
pub struct Lcore {
    registers: bool,
    _this_thread: PhantomData<*const ()>,
}

impl Drop for Lcore {
    fn drop(&mut self) {
        if self.registers {
            // SAFETY: this is the thread that registered.
            unsafe { sys::rte_thread_unregister() }
        }
    }
}

fn arguments(
    options: &EalOptions,
    specs: &[Spec],
    hugepages: bool,
    cpu: usize,
) -> Result<Vec<CString>, Error> {
    let mut words = vec!["--no-telemetry".into(), "--log-level=*:error".into()];
    words.extend([format!("--lcores=0@{cpu}"), format!("-m{}", options.memory_mib)]);
    let memory: &[&str] = if hugepages { &["--in-memory"] } else { &["--no-huge", "--no-shconf"] };
    words.extend(memory.iter().map(|&word| word.into()));

    // Virtual devices wait for `Device::open`, where a failure can be put down to one of them.
    let pci: Vec<_> = specs.iter().filter(|spec| spec.is_pci && hugepages).collect();
    words.extend(pci.iter().map(|spec| format!("-a{spec}")));
    if pci.is_empty() {
        words.extend([format!("-a{NO_DEVICE}"), "--iova-mode=va".into()]);
    }
    let mut words = arguments::join(&words, &options.extra_args);
    words.insert(0, "pear".into());
    let terminated = |word: String| {
        CString::new(word.as_str())
            .map_err(|_| Error::new(format!("EAL argument {word:?} holds a NUL"), "take it out"))
    };
    words.into_iter().map(terminated).collect()
}

/// DPDK pins the thread that starts it, and threads made later would inherit that.
struct Affinity(libc::cpu_set_t);

impl Affinity {
    fn of_this_thread() -> Result<Self, Error> {
        // SAFETY: all zeros is an empty set, and the kernel writes no more than its size.
        unsafe {
            let mut set = mem::zeroed();
            if libc::sched_getaffinity(0, size_of::<libc::cpu_set_t>(), &mut set) != 0 {
                let problem =
                    format!("cannot read the CPU affinity: {}", io::Error::last_os_error());
                return Err(Error::new(problem, "DPDK runs on at most 1,024 CPUs"));
            }
            Ok(Self(set))
        }
    }

    /// DPDK keeps its own threads off the CPU that it is given, and the last is the likeliest worker.
    fn last(&self) -> usize {
        // SAFETY: the index is within the set.
        (0..libc::CPU_SETSIZE as usize)
            .rfind(|&cpu| unsafe { libc::CPU_ISSET(cpu, &self.0) })
            .unwrap_or(0)
    }

    fn restore(&self) {
        // SAFETY: the kernel reads no more than the set's size.
        unsafe { libc::sched_setaffinity(0, size_of_val(&self.0), &self.0) };
    }
}
