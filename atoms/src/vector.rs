//! Arithmetic on three-vectors.

/// A Cartesian vector.
pub type Vector = [f64; 3];

/// a · b
#[inline]
pub fn dot(a: Vector, b: Vector) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

/// |a|
#[inline]
pub fn norm(a: Vector) -> f64 {
    dot(a, a).sqrt()
}

/// a × b
#[inline]
pub fn cross(a: Vector, b: Vector) -> Vector {
    [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
}

/// a + b
#[inline]
pub fn add(a: Vector, b: Vector) -> Vector {
    [a[0] + b[0], a[1] + b[1], a[2] + b[2]]
}

/// a − b
#[inline]
pub fn subtract(a: Vector, b: Vector) -> Vector {
    [a[0] - b[0], a[1] - b[1], a[2] - b[2]]
}

/// factor × a
#[inline]
pub fn scale(a: Vector, factor: f64) -> Vector {
    [a[0] * factor, a[1] * factor, a[2] * factor]
}

/// The sum of `rows`, each times its coefficient.
#[inline]
pub fn combine(coefficients: Vector, rows: &[Vector; 3]) -> Vector {
    let [a, b, c] = coefficients;
    add(add(scale(rows[0], a), scale(rows[1], b)), scale(rows[2], c))
}

/// The signed volume that three rows span.
pub fn determinant(rows: &[Vector; 3]) -> f64 {
    dot(rows[0], cross(rows[1], rows[2]))
}
