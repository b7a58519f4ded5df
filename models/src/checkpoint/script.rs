//! The parts of a TorchScript file outside its pickle: the code of its classes, as text, and that code's constants.

use super::Value;
use crate::Result;

/// What the name of every TorchScript class starts with.
const PREFIX: &str = "__torch__.";

/// The longest is e3nn's, with a formula for each spherical harmonic.
const MAX_CODE_BYTES: usize = 1 << 20;

impl<'a> Value<'a> {
    /// Whether it is an object of a TorchScript class.
    pub fn is_scripted(&self) -> bool {
        self.name().is_some_and(|name| name.starts_with(PREFIX))
    }

    /// The package of its class, or of the class that a TorchScript one was compiled from.
    pub fn package(&self) -> Option<&'a str> {
        let name = self.name()?;
        name.strip_prefix(PREFIX).unwrap_or(name).split('.').next()
    }

    /// The body of a TorchScript object's class, without the indentation.
    pub fn code(&self) -> Result<Vec<String>> {
        let missing = || self.malformed("has no TorchScript class");
        let (module, class) = self.name().and_then(|name| name.rsplit_once('.')).ok_or_else(missing)?;
        let file = self.checkpoint.entry(&format!("code/{}.py", module.replace('.', "/")), MAX_CODE_BYTES)?;
        let (file, header) = (str::from_utf8(&file).map_err(|_| missing())?, format!("class {class}(Module):"));
        let mut lines = file.lines().skip_while(|line| *line != header);
        lines.next().ok_or_else(missing)?;
        let body = lines.take_while(|line| line.starts_with(' '));
        self.spend(2 * body.clone().count() * size_of::<String>())?;
        Ok(body.map(|line| line.trim().to_owned()).collect())
    }

    /// What the code of this value's file calls `CONSTANTS.c{index}`.
    pub fn constant(&self, index: usize) -> Result<Self> {
        let constants = self.checkpoint.constants.as_ref().ok_or_else(|| self.malformed("has no constants"))?;
        constants.root().named(self.path(), "constants").item(index)
    }
}
