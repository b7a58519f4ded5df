//! The Python that `torch.fx` writes for one of cuEquivariance's products. It is followed as text, to learn which
//! constant meets which slices and where their product goes. Which axes are summed is left to the subscripts.

use std::collections::HashMap;

/// These keep a tensor's numbers.
const MOVES: [&str; 3] = ["reshape", "permute", "clone"];

/// What a tensor may be converted to, besides the type of an input.
const TYPES: [&str; 2] = ["dtype = torch.float32", "dtype = torch.float64"];

/// A constant times a slice of each input.
#[derive(Debug, PartialEq)]
pub(super) struct Term<'a> {
    /// The name of a buffer.
    pub constant: &'a str,
    /// Where each begins and ends.
    pub slices: Vec<[usize; 2]>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Factor<'a> {
    Constant(&'a str),
    Slice(usize, [usize; 2]),
}

/// A sum of products.
type Tensor<'a> = Vec<Vec<Factor<'a>>>;

/// The most bytes that [`sums`] takes. Only a line that reads a factor or makes zeros adds to them.
pub(super) fn cost(code: &str) -> usize {
    512 * ["Ellipsis", "self.", "new_zeros"].iter().map(|sign| code.matches(sign).count()).sum::<usize>()
}

/// The terms of each segment of the result, or nothing if the code is of another form.
pub(super) fn sums(code: &str, inputs: usize) -> Option<Vec<Vec<Term<'_>>>> {
    // After a semicolon, variables are only set to None.
    let mut lines =
        code.lines().filter_map(|line| line.split(';').next()).map(str::trim).filter(|line| !line.is_empty());
    lines.next()?.strip_prefix("def forward(")?;
    let mut variables = Variables { inputs, tensors: HashMap::new() };
    loop {
        let (name, expression) = lines.next()?.split_once(" = ").filter(|(name, _)| is_name(name))?;
        let Some(list) = expression.strip_prefix("torch.cat([") else {
            variables.assign(name, expression)?;
            continue;
        };
        let segment = |name| variables.take(name)?.into_iter().map(|factors| term(factors, inputs)).collect();
        let sums = list.strip_suffix("], dim = -1)")?.split(", ").map(segment).collect::<Option<_>>()?;
        let is_last = lines.next()?.strip_prefix("return ")? == name && lines.next().is_none();
        return (is_last && variables.tensors.is_empty()).then_some(sums);
    }
}

fn is_name(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

fn term(mut factors: Vec<Factor<'_>>, inputs: usize) -> Option<Term<'_>> {
    factors.sort();
    let [Factor::Constant(constant), ref slices @ ..] = factors[..] else { return None };
    let slice = |input| match slices.get(input)? {
        &Factor::Slice(of, bounds) if of == input => Some(bounds),
        _ => None,
    };
    Some(Term { constant, slices: (0..inputs).map(slice).collect::<Option<_>>()? })
}

struct Variables<'a> {
    inputs: usize,
    /// Those that are not used yet. Each is used once.
    tensors: HashMap<&'a str, Tensor<'a>>,
}

impl<'a> Variables<'a> {
    fn take(&mut self, name: &str) -> Option<Tensor<'a>> {
        self.tensors.remove(name)
    }

    fn assign(&mut self, name: &'a str, expression: &'a str) -> Option<()> {
        let tensor = if let Some((input, bounds)) = expression.split_once("[(Ellipsis, slice(") {
            let (start, end) = bounds.strip_suffix(", None))]")?.split_once(", ")?;
            let input = input.strip_prefix("input_")?.parse().ok()?;
            vec![vec![Factor::Slice(input, [start.parse().ok()?, end.parse().ok()?])]]
        } else if let Some(constant) = expression.strip_prefix("self.") {
            vec![vec![Factor::Constant(constant)]]
        } else {
            match expression.split_once('(') {
                Some((function, arguments)) if function.split('.').all(is_name) => {
                    self.call(function, arguments.strip_suffix(')')?)?
                }
                // A shape or a type. Were it a tensor, no later line could take it.
                _ => return (!self.tensors.contains_key(name)).then_some(()),
            }
        };
        self.tensors.insert(name, tensor).is_none().then_some(())
    }

    fn call(&mut self, function: &str, arguments: &str) -> Option<Tensor<'a>> {
        match function {
            "torch.functional.einsum" => self.product(arguments.split_once("', ")?.1),
            "torch.functional.tensordot" => self.product(arguments.split_once(", dims = ")?.0),
            "torch.add" => {
                let (first, second) = arguments.split_once(", ")?;
                let (mut sum, next) = (self.take(first)?, self.take(second)?);
                (next.len() == 1).then(|| sum.extend(next))?;
                Some(sum)
            }
            _ => match function.split_once('.')? {
                (_, "new_zeros") => Some(Vec::new()),
                (tensor, "to") => self.take(tensor).filter(|_| TYPES.contains(&arguments) || is_name(arguments)),
                (tensor, method) => self.take(tensor).filter(|_| MOVES.contains(&method) && !arguments.contains(')')),
            },
        }
    }

    fn product(&mut self, operands: &str) -> Option<Tensor<'a>> {
        let mut all = Vec::new();
        for name in operands.split(", ") {
            let [factors] = self.take(name)?.try_into().ok()?;
            all.extend(factors);
        }
        (all.len() <= self.inputs + 1).then(|| vec![all])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CODE: &str = "
def forward(self, input_0):
    x = input_0[(Ellipsis, slice(2, 4, None))];  input_0 = None
    shape = x.shape
    size = shape + (2,)
    c = self.c7
    copy = c.clone()
    y = torch.functional.einsum('ab,->ab', x, copy)
    zeros = y.new_zeros(size)
    cat = torch.cat([zeros, y], dim = -1)
    return cat
";

    #[test]
    fn a_term_is_followed_to_its_segment() {
        assert_eq!(sums(CODE, 1), Some(vec![vec![], vec![Term { constant: "c7", slices: vec![[2, 4]] }]]));
    }

    #[test]
    fn other_arithmetic_is_refused() {
        let changes = [
            ("c.clone()", "c.exp()"),
            ("c.clone()", "c * 2"),
            ("c.clone()", "c.to(dtype = torch.int64)"),
            ("c.clone()", "c.clone().mul(2)"),
            ("c.clone()", "c.clone() * (2)"),
            ("shape = x.shape", "x *= 2"),
            ("shape = x.shape", "x = x * 2"),
            ("shape = x.shape", "other = x.mul_(2)"),
            ("x, copy", "x"),
            ("x, copy", "x, x, copy"),
            ("[zeros, y]", "[zeros]"),
            ("4, None", "4, 2"),
            ("return cat", "return cat * 2"),
        ];
        for (old, new) in changes {
            assert_eq!(sums(&CODE.replace(old, new), 1), None, "{new}");
        }
        assert_eq!(sums(CODE, 2), None);
    }
}
