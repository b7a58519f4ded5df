//! The radial functions: exact in float64, and as spline tables that are checked against that.

pub(crate) mod basis;
mod domain;
mod exact;
mod fit;
mod network;
mod table;

pub(crate) use self::domain::{Domain, Place};
pub(crate) use self::exact::{Columns, Functions, Mixing};
pub(crate) use self::table::Table;
