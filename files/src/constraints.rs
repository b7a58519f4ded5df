//! Atoms that are held still, as the column `move_mask` that ASE reads.

use mlipd_atoms::Cell;

use crate::Frame;

/// For each atom, the three directions in which it may move.
pub(crate) type Mask = Vec<[bool; 3]>;

/// The Cartesian axes that span what some cell vectors do, if there are such.
pub(crate) fn along_axes(free: [bool; 3], cell: &Cell) -> Option<[bool; 3]> {
    let vectors: Vec<_> = (0..3).filter(|&index| free[index]).map(|index| cell.vectors()[index]).collect();
    let axes = [0, 1, 2].map(|axis| vectors.iter().any(|vector| vector[axis].abs() > 1e-10));
    (axes.iter().filter(|&&axis| axis).count() == vectors.len()).then_some(axes)
}

impl Frame {
    /// Nothing is stored if all may move.
    pub(crate) fn set_move_mask(&mut self, mask: &Mask) {
        if mask.iter().flatten().any(|free| !free) {
            let is_whole = mask.iter().all(|&[x, y, z]| x == y && y == z);
            self.set_flags("move_mask", mask, if is_whole { 1 } else { 3 });
        }
    }

    pub(crate) fn set_flags(&mut self, name: &str, mask: &Mask, width: usize) {
        let row = |flags: &[bool; 3]| flags.map(|flag| if flag { "T" } else { "F" })[..width].join(" ");
        self.set_rows(name, 'L', width, mask.iter().map(row).collect());
    }
}
