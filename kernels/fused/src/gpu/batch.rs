//! A kernel's access to the buffers of a batch.

use cubecl::prelude::*;

use super::layout::{ATOM, CONDITIONS, EDGE, GEOMETRY, HEADER, Lookup, View};

/// A reference at compile time. CubeCL's macro would drop a plain `&`, and clone what is behind it.
pub(super) struct Ref<'a, T>(pub &'a T);

impl<T> Clone for Ref<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Ref<'_, T> {}

impl<T> std::ops::Deref for Ref<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0
    }
}

#[derive(CubeType)]
pub(super) struct Batch<F: Float> {
    pub arena: Array<F>,
    pub weights: Array<F>,
    pub table: Array<F>,
    pub indices: Array<u32>,
    pub geometry: Array<F>,
}

#[cube]
impl<F: Float> Batch<F> {
    fn index(&self, at: usize) -> usize {
        self.indices[at] as usize
    }

    /// Rows beyond these are padding, which no kernel touches.
    pub fn atoms(&self) -> usize {
        self.index(0usize)
    }

    pub fn rows(&self) -> usize {
        self.index(1usize)
    }

    pub fn first_edge(&self, atom: usize) -> usize {
        self.index(HEADER + ATOM * atom)
    }

    /// The start of an atom's weights.
    pub fn weights_of(&self, atom: usize, #[comptime] lookup: Lookup) -> usize {
        let record = HEADER + ATOM * atom;
        lookup.start + lookup.head * self.index(record + 1) + lookup.element * self.index(record + 2)
    }

    pub fn condition(&self, atom: usize, #[comptime] which: usize) -> F {
        self.geometry[GEOMETRY * self.first_edge(self.atoms()) + CONDITIONS * atom + which]
    }

    pub fn neighbour(&self, edge: usize) -> usize {
        self.index(self.index(2usize) + EDGE * edge)
    }

    /// Over an atom's own edges, these are all the edges that point at it.
    pub fn incoming(&self, edge: usize) -> usize {
        self.index(self.index(2usize) + EDGE * edge + 2)
    }

    /// Where the spline of an edge begins in the table, and its number of intervals.
    pub fn spline(&self, edge: usize, #[comptime] layer: usize, #[comptime] layers: usize) -> (usize, usize) {
        let piece = self.index(self.index(2usize) + EDGE * edge + 1);
        let entry = self.index(3usize) + 2 * (piece * layers + layer);
        (self.index(entry), self.index(entry + 1))
    }
}

/// The most numbers in the table, or in a kernel's weights.
pub(super) const NARROW: usize = 1 << 31;

/// An index below [`NARROW`], unchanged. Told that no offset from it can wrap, the compiler works out one address for
/// a run of loads, and not one for each.
#[cube]
pub(super) fn narrow(index: usize) -> usize {
    index & comptime![NARROW - 1]
}

/// Where an atom's first component of a channel lies in the arena. The others follow at the view's stride.
#[cube]
pub(super) fn place(rows: usize, atom: usize, channel: usize, #[comptime] view: View) -> usize {
    view.offset * rows + atom * view.width() + view.first + channel
}

/// Fills `into`, from `start`, with an atom's components of a channel.
#[cube]
pub(super) fn load<F: Float>(
    arena: &Array<F>,
    at: usize,
    into: &mut Array<F>,
    #[comptime] start: usize,
    #[comptime] view: View,
) {
    #[unroll]
    for m in 0..view.components {
        into[comptime![start + m]] = arena[at + comptime![m * view.stride]];
    }
}

/// The opposite of [`load`]. It can `add` to what is there.
#[cube]
pub(super) fn store<F: Float>(
    arena: &mut Array<F>,
    at: usize,
    from: &Array<F>,
    #[comptime] start: usize,
    #[comptime] view: View,
    #[comptime] add: bool,
) {
    #[unroll]
    for m in 0..view.components {
        if add {
            arena[at + comptime![m * view.stride]] += from[comptime![start + m]];
        } else {
            arena[at + comptime![m * view.stride]] = from[comptime![start + m]];
        }
    }
}

/// An array in registers, provided that every index into it is known at compile time.
#[cube]
pub(super) fn zeros<F: Float>(#[comptime] count: usize) -> Array<F> {
    let mut array = Array::<F>::new(count);
    #[unroll]
    for n in 0..count {
        array[n] = F::new(0.0);
    }
    array
}

/// A constant with all the digits that `F` has. CubeCL's own go through float32.
pub(super) fn constant<F: Float>(value: f64) -> F {
    F::new(value as f32)
}

pub(super) mod constant {
    use cubecl::ir::{ConstantValue, ManagedVariable};
    use cubecl::prelude::*;

    pub fn expand<F: Float>(scope: &mut Scope, value: f64) -> NativeExpand<F> {
        ManagedVariable::Plain(F::as_type(scope).constant(ConstantValue::Float(value))).into()
    }
}
