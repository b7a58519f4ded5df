//! A file's model, with its regressions fitted and its lengths in Å.

use std::fmt;
use std::path::Path;

use mlipd_atoms::element;
use mlipd_fused::cpu::descriptor::{Descriptor, Layout};
use mlipd_fused::cpu::overlaps::References;
use mlipd_fused::cpu::{InstructionSet, padded};
use mlipd_models::emle;

use super::dense::Team;
use super::{AlphaMode, descriptor};
use crate::units::BOHR;

/// What the regressions add to the diagonal of their kernel.
const NOISE: f64 = 1e-6;

/// What is predicted for an atom: its valence width s, its electronegativity χ, and √k.
pub(super) type Properties = [f64; 3];

/// A trained model, ready to evaluate.
pub struct Model {
    sha256: String,
    alpha_mode: AlphaMode,
    elements: Vec<u32>,
    /// For each element.
    pub(super) regressions: Vec<Regression>,
    pub(super) descriptor: Descriptor,
    pub(super) layout: Layout,
    /// Those of the descriptor that the regressions read.
    pub(super) components: Vec<usize>,
    pub(super) a_qeq: f64,
    pub(super) a_thole: f64,
}

/// An element's properties: their means, plus each reference's coefficients times its overlap squared.
pub(super) struct Regression {
    pub core: f64,
    pub means: Properties,
    /// For each reference.
    pub coefficients: Vec<Properties>,
    pub references: References,
}

impl Model {
    /// Reads a `.mat` file, which says the mode unless that is given. The error is for users, and has no path in it.
    pub fn load(path: &Path, alpha_mode: Option<AlphaMode>) -> Result<Self, String> {
        let (file, sha256) = emle::read(path)?;
        let has_roots = file.elements.iter().all(|element| element.ratio_roots.is_some());
        let alpha_mode = alpha_mode.unwrap_or(if has_roots { AlphaMode::Reference } else { AlphaMode::Species });
        if alpha_mode == AlphaMode::Reference && !has_roots {
            return Err(
                "it lacks the key \"sqrtk_ref\", which the mode \"reference\" needs; use \"species\"".to_owned()
            );
        }
        if alpha_mode == AlphaMode::Reference && file.has_relative_ratios() {
            return Err(
                "its key \"sqrtk_ref\" lies around 1 and not around the root of \"k_Z\", as in later releases \
                        of EMLE, which multiply the two; mlipd does not, so use the mode \"species\""
                    .to_owned(),
            );
        }
        let regressions = file.elements.iter().map(|element| Regression::fit(element, alpha_mode));
        let descriptor = Descriptor::new(descriptor::constants());
        Ok(Self {
            sha256,
            alpha_mode,
            elements: file.elements.iter().map(|element| element.number).collect(),
            regressions: regressions.collect::<Result<_, _>>()?,
            layout: descriptor.whole_layout(),
            descriptor,
            components: file.components,
            a_qeq: file.a_qeq,
            a_thole: file.a_thole,
        })
    }

    /// Of its file, in hexadecimal.
    pub fn sha256(&self) -> &str {
        &self.sha256
    }

    /// The one in use.
    pub fn alpha_mode(&self) -> AlphaMode {
        self.alpha_mode
    }

    /// The atomic numbers that it covers.
    pub fn elements(&self) -> &[u32] {
        &self.elements
    }

    /// The weights of the largest regression.
    pub(super) fn weights(&self) -> usize {
        self.components.len() * self.regressions.iter().map(|one| one.coefficients.len()).max().unwrap_or(0)
    }
}

impl fmt::Debug for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Model").field("sha256", &self.sha256).field("alpha_mode", &self.alpha_mode).finish()
    }
}

impl Regression {
    /// Solves (K + noise) c = y − ȳ, where K is the square of the references' overlaps.
    fn fit(element: &emle::Element, alpha_mode: AlphaMode) -> Result<Self, String> {
        let (count, isa) = (element.widths.len(), InstructionSet::best());
        let size = element.descriptors.len() / count;
        let (references, mut rows) =
            (References::new(&element.descriptors, size), vec![0.0; count * padded::<f64>(size)]);
        for (row, reference) in rows.chunks_mut(padded::<f64>(size)).zip(element.descriptors.chunks(size)) {
            row[..size].copy_from_slice(reference);
        }
        let overlaps = references.forward(isa, &rows);
        let kernel = Team { isa, threads: 1 }.factor(count, |strip| {
            for (row, column) in strip.rows().flat_map(|row| (0..=row).map(move |column| (row, column))) {
                let noise = if row == column { NOISE } else { 0.0 };
                strip.set(row, column, overlaps[row * padded::<f64>(count) + column].powi(2) + noise);
            }
        });
        let singular =
            |row| format!("its reference {row} for {} makes the fit singular", element::name(element.number));
        let kernel = kernel.map_err(singular)?;
        let fit = |targets: &[f64], unit: f64| {
            let mean = targets.iter().sum::<f64>() / count as f64;
            (mean * unit, kernel.solve(isa, &targets.iter().map(|target| (target - mean) * unit).collect::<Vec<_>>()))
        };
        let fits = [
            fit(&element.widths, BOHR),
            fit(&element.electronegativities, BOHR.recip()),
            match (&element.ratio_roots, alpha_mode) {
                (Some(roots), AlphaMode::Reference) => fit(roots, 1.0),
                _ => (element.ratio.sqrt(), vec![0.0; count]),
            },
        ];
        Ok(Self {
            core: element.core,
            means: fits.each_ref().map(|fit| fit.0),
            coefficients: (0..count).map(|reference| fits.each_ref().map(|fit| fit.1[reference])).collect(),
            references,
        })
    }
}
