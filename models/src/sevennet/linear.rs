//! e3nn's linear maps, laid out from their irreps: a state dictionary holds only the flat weights.

use super::Lowering;
use crate::irreps::{Irrep, Irreps};
use crate::program::{Feature, Term, Weights};
use crate::{ImportError, Result};

/// One block of a map's input.
pub(super) enum Input {
    /// Features of one irrep, side by side.
    Features(Irrep, Vec<Feature>),
    /// The one-hot element.
    Element,
    /// The one-hot mode.
    Mode,
}

impl Lowering<'_> {
    /// Weights that move by `stride` from each element of the file to the next.
    pub(super) fn by_element(&self, weights: Weights, stride: usize) -> Weights {
        Weights { offset: weights.offset + self.first_element * stride, ..weights.by_element(stride) }
    }

    /// `IrrepsLinear`, which also reads the mode if the setting `modal` is on. Gives the terms of each output.
    pub(super) fn linear(
        &mut self,
        name: &str,
        mut inputs: Vec<Input>,
        outputs: &Irreps,
        modal: Option<&str>,
    ) -> Result<Vec<Vec<Term>>> {
        if self.heads > 1 && modal.map_or(Ok(false), |key| self.config.flag(key, false))? {
            inputs.push(Input::Mode);
        }
        let mut terms = self.map(&format!("{name}.linear.weight"), &inputs, outputs, None)?;
        let key = format!("{name}.linear.bias");
        if self.config.accelerated && !self.state.has(&key) {
            return Ok(terms);
        }
        let bias = self.state.take(&key)?;
        if bias.values.len() > 0 {
            let scalars = outputs.iter().position(|&block| block == (bias.values.len(), Irrep::SCALAR));
            let scalars = scalars.ok_or_else(|| ImportError::Malformed(format!("{key} does not fit its layer")))?;
            terms[scalars].push(Term { input: self.one, weights: self.graph.add_row(bias) });
        }
        Ok(terms)
    }

    /// Joins every input block to every output block of its irrep, in that order, and divides each output by
    /// the root of its number of inputs. With `elements`, the weights are `[input][element][output]`.
    pub(super) fn map(
        &mut self,
        key: &str,
        inputs: &[Input],
        outputs: &Irreps,
        elements: Option<usize>,
    ) -> Result<Vec<Vec<Term>>> {
        let parameter = self.graph.add_parameter(self.state.take(key)?);
        let shape = |input: &Input| match input {
            Input::Features(irrep, features) => (features.iter().map(|&f| self.graph[f].channels).sum(), *irrep),
            Input::Element => (self.elements, Irrep::SCALAR),
            Input::Mode => (self.heads, Irrep::SCALAR),
        };
        let copies = elements.unwrap_or(1);
        let mut terms = vec![Vec::new(); outputs.len()];
        let mut offset = 0;
        for input in inputs {
            let (rows, irrep) = shape(input);
            let fan_in: usize =
                inputs.iter().map(shape).filter(|other| other.1 == irrep).map(|other| other.0 * copies).sum();
            for (&(columns, _), terms) in outputs.iter().zip(&mut terms).filter(|(output, _)| output.1 == irrep) {
                let whole =
                    Weights { offset, ..Weights::matrix(parameter, rows, copies * columns) }.columns(0, columns);
                let whole =
                    self.by_element(whole.scaled((fan_in as f64).sqrt().recip()), elements.map_or(0, |_| columns));
                match input {
                    Input::Element => {
                        terms.push(Term { input: self.one, weights: self.by_element(whole.rows(0, 1), columns) })
                    }
                    Input::Mode => terms.push(Term { input: self.one, weights: whole.rows(0, 1).by_head(columns) }),
                    Input::Features(_, features) => {
                        let mut first = 0;
                        for &input in features {
                            terms.push(Term { input, weights: whole.rows(first, self.graph[input].channels) });
                            first += self.graph[input].channels;
                        }
                    }
                }
                offset += rows * copies * columns;
            }
        }
        match self.graph.parameters[parameter].values.len() {
            found if found == offset => Ok(terms),
            found => {
                Err(ImportError::Malformed(format!("{key} has {found} weights where its settings call for {offset}")))
            }
        }
    }
}
