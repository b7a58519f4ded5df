//! Giving each convolution a kernel, and its columns in the radial table of its stage.

use std::collections::BTreeMap;
use std::sync::Arc;

use mlipd_fused::cpu::{Bundle, Coupling, Form, Path, Real, padded};
use mlipd_models::program::{Convolution, Feature, Operation};

use crate::fold::Folded;
use crate::per_kind::LinearMap;
use crate::radial::{Columns, Mixing};

/// A bundle stands in for constants that differ from its own by this many roundings of the precision. Checkpoints
/// that keep theirs in float32 therefore have no bundles in float64.
const ROUNDINGS: f64 = 8.0;

pub(super) enum Kernel<T> {
    Path(Path<T>),
    /// With the features that it computes.
    Bundle(Bundle<T>, Vec<Feature>),
}

#[derive(Default)]
pub(super) struct Convolutions<T>(BTreeMap<Feature, Kernel<T>>);

/// What a row of one stage's table holds.
#[derive(Default)]
pub(super) struct Row {
    pub columns: Vec<Columns>,
    pub width: usize,
    /// The largest harmonic of the stage.
    pub degree: usize,
}

impl Row {
    /// Appends the columns of a convolution whose kernel has `channels`.
    fn push<T>(&mut self, member: &Member, channels: usize, scale: f64, mixing: Option<Mixing>) {
        let Convolution { network, column, harmonic, .. } = *member.path;
        let (outputs, in_row) = (column..column + member.channels, self.width..self.width + channels);
        self.columns.push(Columns { network, outputs, in_row, scale, mixing: mixing.map(Arc::new) });
        self.width += padded::<T>(channels);
        self.degree = self.degree.max(harmonic);
    }
}

#[derive(Clone, Copy)]
struct Member<'a> {
    feature: Feature,
    path: &'a Convolution,
    degrees: [usize; 3],
    channels: usize,
}

impl<T: Real> Convolutions<T> {
    pub fn kernel(&self, feature: Feature) -> &Kernel<T> {
        &self.0[&feature]
    }

    /// The kernel of a convolution whose input does not depend on positions.
    pub fn path(&self, feature: Feature) -> Path<T> {
        let Kernel::Path(path) = self.kernel(feature) else { unreachable!("no bundle reads stage 0") };
        path.clone()
    }

    pub fn add_stage(&mut self, folded: &Folded, stage: usize) -> Row {
        let (program, graph, mut row) = (folded.program, &folded.program.graph, Row::default());
        let member = |feature: Feature| {
            let node = &graph[feature];
            let Operation::Convolution(path) = &node.operation else { return None };
            let degrees = [graph[path.input].degree, path.harmonic, node.degree];
            Some(Member { feature, path, degrees, channels: node.channels })
        };
        let members: Vec<_> = folded.in_stage(stage).filter_map(member).collect();
        for input in members.iter().map(|member| member.path.input).filter(|&input| folded.stage(input) > 0) {
            for form in Form::ALL {
                self.add_bundle(form, members.iter().filter(|member| member.path.input == input), &mut row);
            }
        }
        let users: BTreeMap<_, _> =
            folded.in_stage(stage).filter_map(|user| Some((folded.absorbed(user)?.0.input, user))).collect();
        for member in &members {
            self.0.entry(member.feature).or_insert_with(|| {
                let user = users.get(&member.feature).copied();
                let mixing = user.and_then(|user| folded.absorbed(user)).map(|(map, embedding)| {
                    let [map, embedding] = [map, embedding].map(|map| LinearMap::new(program, &map.products, false));
                    Mixing { embedding, map }
                });
                let (channels, column) = (graph[user.unwrap_or(member.feature)].channels, row.width);
                row.push::<T>(member, channels, 1.0, mixing);
                let coupling = Coupling::new(member.degrees, &member.path.coupling);
                Kernel::Path(Path { coupling, width: padded::<T>(channels), column })
            });
        }
        row
    }

    /// Bundles some convolutions of one input that have no kernel yet, if all of a form's paths are among them.
    fn add_bundle<'a>(&mut self, form: Form, members: impl Iterator<Item = &'a Member<'a>> + Clone, row: &mut Row) {
        let find = |(index, &degrees)| {
            let mut free =
                members.clone().filter(|member| member.degrees == degrees && !self.0.contains_key(&member.feature));
            let tolerance = ROUNDINGS * T::epsilon().as_f64();
            free.find_map(|member| Some((member, form.multiple(index, &member.path.coupling, tolerance)?)))
        };
        let Some(found) = form.degrees().iter().enumerate().map(find).collect::<Option<Vec<_>>>() else { return };
        let bundle = Bundle::new(form, padded::<T>(found[0].0.channels), row.width);
        let features: Vec<_> = found.iter().map(|(member, _)| member.feature).collect();
        for (member, scale) in found {
            row.push::<T>(member, member.channels, scale, None);
            self.0.insert(member.feature, Kernel::Bundle(bundle.clone(), features.clone()));
        }
    }
}
