//! Text in columns.

use std::io::{self, Write};

/// Control characters, which a file may hold, are shown and not obeyed.
pub fn write<const N: usize>(out: &mut impl Write, rows: impl Iterator<Item = [String; N]>) -> io::Result<()> {
    let shown = |c: char| if c.is_control() { c.escape_debug().to_string() } else { c.to_string() };
    let rows: Vec<[String; N]> = rows.map(|row| row.map(|cell| cell.chars().map(shown).collect())).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    for row in &rows {
        let padding = |(cell, width): (&String, usize)| cell.clone() + &" ".repeat(width - cell.chars().count());
        writeln!(out, "{}", row.iter().zip(widths).map(padding).collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}
