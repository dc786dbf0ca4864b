//! Lets one test run on both families. It is a macro because the tables share no public trait.

/// Defines the items twice, in modules `ipv4` and `ipv6`, with `Table`, `Net`, `Bits` and `net` to suit.
macro_rules! for_both_families {
    (@$family:ident, $table:ident, $net:ident, $bits:ty, $($item:item)*) => {
        mod $family {
            use super::*;

            type Table = lpm::$table;
            type Net = ipnet::$net;
            type Bits = $bits;

            fn net(address: Bits, len: u32) -> Net {
                Net::new(address.into(), len as u8).unwrap().trunc()
            }

            $($item)*
        }
    };
    ($($item:item)*) => {
        for_both_families!(@ipv4, Ipv4Table, Ipv4Net, u32, $($item)*);
        for_both_families!(@ipv6, Ipv6Table, Ipv6Net, u128, $($item)*);
    };
}
