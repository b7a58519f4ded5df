//! The forward passes: values for `P` = 1, and their tangents for `P` = 2.

use mlipd_fused::cpu::elementwise::multiply;
use mlipd_fused::cpu::training::{Operands, Strided, product, silu_curvature};
use mlipd_fused::cpu::{Activated, InstructionSet, Real, Store, silu};
use mlipd_models::program::{Activation, Function};

use super::shard::{Context, Shard, add_to, planes, span};
use super::tape::{Array, Curve, Step};

impl<T: Real> Shard<T> {
    pub fn forward<const P: usize>(&mut self, context: &Context<T>) {
        for (index, array) in context.tape.arrays.iter().enumerate() {
            let mut output = std::mem::take(&mut self.values[index][P - 1]);
            output.reuse(self.geometry.count(array.rows) * array.block()).fill(T::zero());
            if !output.is_empty() && (P == 1 || array.moves) {
                self.step::<P>(context, index, &mut output);
            }
            self.values[index][P - 1] = output;
        }
    }

    /// `output` starts as zeros.
    fn step<const P: usize>(&mut self, &Context { tape, isa, .. }: &Context<T>, index: usize, output: &mut [T]) {
        let (array, geometry, values) = (&tape.arrays[index], &self.geometry, &self.values);
        let (block, rows, last) = (array.block(), geometry.count(array.rows), |input: usize| &*values[input][P - 1]);
        let mut fill = |entry: &dyn Fn(usize, usize) -> f64| {
            for (row, numbers) in output.chunks_mut(block).enumerate() {
                (0..array.channels).for_each(|channel| numbers[channel] = T::from_f64(entry(row, channel)));
            }
        };
        match array.step {
            Step::One => fill(&|_, _| 1.0),
            Step::Condition { condition, first } => fill(&|row, channel| {
                let value = geometry.conditions[row][condition as usize];
                first.map_or(value, |first| f64::from(value == f64::from(first + channel as i32)))
            }),
            Step::Basis | Step::Envelope => fill(&|pair, channel| {
                let function = geometry.functions(array)[pair * array.channels + channel];
                if P == 1 { function.value } else { function.slope * geometry.stretches[pair] }
            }),
            Step::Linear(ref terms) => {
                for &(input, table) in terms.iter().filter(|(input, _)| P == 1 || tape.arrays[*input].moves) {
                    let (from, table) = (&tape.arrays[input], &tape.tables[table]);
                    for (kind, rows) in geometry.groups_of(table, array.rows) {
                        let left =
                            Strided { values: &last(input)[span(&rows, from.block())], strides: [from.width(), 1] };
                        let matrix = &table.matrices[span(&(kind..kind + 1), table.size())];
                        product(isa, left, matrix, array.width(), (&mut output[span(&rows, block)], Store::Add));
                    }
                }
            }
            Step::Sum(ref inputs) => inputs.iter().for_each(|&input| add_to(output, last(input))),
            Step::Product([input, factors]) => {
                for plane in 0..P {
                    multiply(isa, rows, (&values[input][plane], &values[factors][P - 1 - plane]), output, Store::Add);
                }
            }
            Step::Curve(input, curve) => {
                let [slopes, bends] = self.slopes[index].each_mut().map(|each| each.reuse(output.len()));
                if P == 1 {
                    return evaluate(isa, (curve, array), last(input), [output, slopes, bends]);
                }
                multiply(isa, 1, (last(input), slopes), output, Store::Overwrite);
                bends.iter_mut().zip(last(input)).for_each(|(bend, &tangent)| *bend *= tangent);
            }
            Step::Spread { input, end } => {
                for (pair, numbers) in output.chunks_mut(block).enumerate() {
                    numbers.copy_from_slice(&last(input)[geometry.end(pair, end) * block..][..block]);
                }
            }
            Step::Convolution { input, radial, ref path } => {
                path.forward(isa, self.operands::<P>(input, radial), output)
            }
            Step::Polynomial { ref inputs, table } => {
                let table = &tape.tables[table];
                let polynomial = table.polynomial();
                for (kind, rows) in geometry.groups_of(table, array.rows) {
                    let coefficients = &table.matrices[span(&(kind..kind + 1), table.size())];
                    let part =
                        |input: usize, plane: usize| &values[input][plane][span(&rows, tape.arrays[input].block())];
                    let output = &mut output[span(&rows, block)];
                    if P == 1 {
                        let inputs: Vec<_> = inputs.iter().map(|&input| part(input, 0)).collect();
                        polynomial.kernel.forward(isa, coefficients, &inputs, output);
                    } else {
                        let inputs: Vec<_> = inputs.iter().map(|&input| [part(input, 0), part(input, 1)]).collect();
                        polynomial.kernel.tangent(isa, coefficients, &inputs, output);
                    }
                }
            }
        }
    }

    pub fn operands<const P: usize>(&self, input: usize, radial: usize) -> Operands<'_, T, P> {
        Operands {
            edges: &self.geometry.edges,
            harmonics: std::array::from_fn(|plane| &*self.geometry.harmonics[plane]),
            input: planes(&self.values[input]),
            radial: planes(&self.values[radial]),
        }
    }
}

/// A curve's values, slopes and curvatures.
fn evaluate<T: Real>(isa: InstructionSet, (curve, array): (Curve, &Array<T>), input: &[T], outputs: [&mut [T]; 3]) {
    let [values, slopes, bends] = outputs;
    if let Curve::Activation(Activation { function: Function::Silu, scale }) = curve {
        silu(isa, T::from_f64(scale), input, Activated { values, slopes });
        return silu_curvature(isa, T::from_f64(scale), input, bends);
    }
    for (index, x) in input.iter().map(|x| x.as_f64()).enumerate() {
        let all = match curve {
            _ if index % array.width() >= array.channels => [0.0; 3],
            Curve::Activation(activation) => {
                let (value, slope) = activation.evaluate(x);
                [value, slope, activation.curvature(x)]
            }
            Curve::Power { offset, exponent } => {
                let (base, value) = (x + offset, (x + offset).powf(exponent));
                [value, exponent * value / base, exponent * (exponent - 1.0) * value / (base * base)]
            }
        };
        [values[index], slopes[index], bends[index]] = all.map(T::from_f64);
    }
}
