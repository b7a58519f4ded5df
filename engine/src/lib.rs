//! Runs a [`Program`](mlipd_models::Program). An executor knows operations, never architectures.

pub mod cpu;
mod dual;
mod fold;
mod per_kind;
mod radial;
mod repulsion;
