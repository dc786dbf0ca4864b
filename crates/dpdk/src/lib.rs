//! Safe DPDK: the EAL, ports, queues, pools and owned mbufs.
//!
//! An [`Mbuf`] has one owner and returns to its pool when dropped. A queue belongs to one thread at a
//! time, and keeps its device running. Every [`Error`] names a cure.
//!
//! ```
//! use dpdk::{Burst, Device, Eal, EalOptions, Hugepages, Pool, PortOptions};
//!
//! let eal = Eal::init(&EalOptions { hugepages: Hugepages::Never, ..Default::default() })?;
//! let pool = Pool::new(eal, 1023, 1514, None)?;
//! let (_port, mut rx, mut tx) = Device::open(eal, "net_null")?.start(&PortOptions::default(), pool)?;
//! let mut burst = Burst::default();
//! let received = rx[0].receive(&mut burst);
//! assert_eq!(tx[0].send(&mut burst), received);
//! # Ok::<(), dpdk::Error>(())
//! ```

#![allow(unsafe_code)]

mod af_packet;
mod arguments;
mod burst;
mod device;
mod diagnose;
mod eal;
mod error;
mod events;
mod hugepages;
mod interface;
mod logging;
mod mbuf;
mod plan;
mod pool;
mod port;
pub mod privileges;
mod spec;
mod start;
#[doc(hidden)]
pub mod tap;

pub use burst::{BURST, Burst};
pub use device::Device;
pub use eal::{Eal, EalOptions, Lcore};
pub use error::Error;
pub use hugepages::Hugepages;
pub use mbuf::Mbuf;
pub use pool::Pool;
pub use port::{Port, RxQueue, TxQueue};
pub use start::PortOptions;
