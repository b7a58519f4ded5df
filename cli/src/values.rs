//! Reading the values of options.

use std::time::Duration;

use bytesize::ByteSize;
use mlipd_proto::v1;

pub fn bytes(text: &str) -> Result<usize, &'static str> {
    let size = text.parse::<ByteSize>().ok().filter(|size| size.as_u64() > 0 && text.ends_with(char::is_alphabetic));
    size.map(|size| size.as_u64() as usize).ok_or("give a number with a unit, such as 6GB or 512MiB")
}

pub fn seconds(text: &str) -> Result<Duration, &'static str> {
    let count = text.parse::<f64>().ok().filter(|count| (0.0..=1e8).contains(count));
    count.map(|count| Duration::from_secs_f64(count.abs())).ok_or("give a number of seconds")
}

pub fn positive(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|value: &f64| value.is_finite() && *value > 0.0).ok_or("give a number above 0")
}

/// The text itself, once it is known to parse.
pub fn term(text: &str) -> Result<String, String> {
    text.parse::<v1::Term>().map(|_| text.to_owned())
}

pub fn milliseconds(text: &str) -> Result<Duration, &'static str> {
    let count = text.parse::<f64>().ok().filter(|count| (0.0..=1000.0).contains(count));
    count.map(|count| Duration::from_secs_f64(count.abs() / 1e3)).ok_or("give a number from 0 to 1000")
}
