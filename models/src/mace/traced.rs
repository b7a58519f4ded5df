//! Constants that a TorchScript file holds only in its code. The code is matched as text against the forms that e3nn
//! generates, and any other is refused.

/// The lines after the one that ends the signature of `forward`, whose last argument is the tensor `last`.
fn body<'a>(code: &'a [String], last: &str) -> Option<&'a [String]> {
    let signature = format!("{last}: Tensor) -> Tensor:");
    Some(&code[code.iter().position(|line| *line == signature)? + 1..])
}

/// The function of a `normalize2mom`, and the index of the constant that multiplies it.
pub(super) fn activation(code: &[String]) -> Option<(&str, usize)> {
    let product = match body(code, "x")? {
        [only] => only.strip_prefix("return ")?,
        [first, last] if last == "return _0" => first.strip_prefix("_0 = ")?,
        _ => return None,
    };
    let (name, index) = product.strip_prefix("torch.mul(")?.strip_suffix(')')?.split_once("(x), CONSTANTS.c")?;
    let is_word = |word: &str| word.len() < 40 && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    is_word(name.strip_prefix("torch.")?).then_some((name, index.parse().ok()?))
}

/// The factors of the weights and of the bias, in the code of an `o3.Linear` from one block to one.
pub(super) fn affine_map(code: &[String]) -> Option<[f64; 2]> {
    const MOVES: [&str; 5] = ["torch.size", "torch.slice", "torch.reshape", "torch.narrow", "torch.permute"];
    let (mut steps, mut factors) = (Vec::new(), Vec::new());
    for line in body(code, "b")? {
        let expression = line.strip_prefix("return ").or_else(|| Some(line.split_once(" = ")?.1))?;
        // Without a call, it names a function or takes a size.
        let Some((function, arguments)) = expression.split_once('(') else { continue };
        if arguments.contains("torch.") {
            return None;
        }
        match function {
            "torch.mul" => factors.push(arguments.strip_suffix(')')?.split_once(", ")?.1.parse().ok()?),
            _ if MOVES.contains(&function) => {}
            _ => steps.push(function),
        }
    }
    // The first sum is of two shapes, and `_0` is the matrix product.
    let is_product =
        |line: &String| line.starts_with("_0 = __torch__.torch.functional.") && line.ends_with(".tensordot");
    (steps == ["torch.add", "_0", "torch.add"] && code.iter().any(is_product)).then(|| factors.try_into().ok())?
}

/// The epsilon of a `LayerNorm`.
pub(super) fn epsilon(code: &[String]) -> Option<f64> {
    code.iter().find_map(|line| line.strip_prefix("eps : Final[float] = ")?.parse().ok())
}
