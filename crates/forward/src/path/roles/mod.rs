//! The three roles of a router, each in both directions. A function takes a group and its columns, and gives every frame
//! its verdict.

pub mod egress;
pub mod ingress;
pub mod relay;
