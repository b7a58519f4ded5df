//! Text in columns.

use std::io::{self, Write};

/// Rows must be of one length. Control characters, which a file may hold, are shown and not obeyed.
pub fn write(out: &mut impl Write, rows: impl Iterator<Item = impl AsRef<[String]>>) -> io::Result<()> {
    let shown = |c: char| if c.is_control() { c.escape_debug().to_string() } else { c.to_string() };
    let rows: Vec<Vec<String>> =
        rows.map(|row| row.as_ref().iter().map(|cell| cell.chars().map(shown).collect()).collect()).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    for row in &rows {
        let padding = |(cell, width): (&String, &usize)| cell.clone() + &" ".repeat(width - cell.chars().count());
        writeln!(out, "{}", row.iter().zip(&widths).map(padding).collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}
