//! The order of a block's numbers in mace-torch's memory.
//!
//! A program has no such order, so it stands for a model only if all of the model's modules assume the same.

use super::Lowering;
use super::module::Module;
use crate::Result;
use crate::checkpoint::Value;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Layout {
    /// Channel by channel, as in e3nn.
    MulIr,
    /// Component by component.
    IrMul,
}

impl Layout {
    fn named(name: &Value) -> Result<Self> {
        match name.text()? {
            "mul_ir" => Ok(Self::MulIr),
            "ir_mul" => Ok(Self::IrMul),
            _ => Err(name.malformed("is not a layout")),
        }
    }

    /// What one of MACE's own modules assumes.
    pub fn configured(module: &Module) -> Result<Self> {
        module.get("cueq_config").map_or(Ok(Self::MulIr), |config| Self::named(&config.state()?.field("layout_str")?))
    }

    /// What a `TransposeIrrepsLayout` takes, and what it gives.
    pub fn transposition(value: &Value) -> Result<[Self; 2]> {
        let module = Module::open(value, "cuequivariance_torch", &["TransposeIrrepsLayout"])?.knowing(&["f"])?;
        // Python pickles a member of an enumeration by its name or by its number, depending on the release.
        let member = |value: Value| match value.argument(1) {
            Ok(name) => Self::named(&name),
            Err(_) => match value.argument(0)?.count()? {
                1 => Ok(Self::MulIr),
                2 => Ok(Self::IrMul),
                _ => Err(value.malformed("is not a layout")),
            },
        };
        Ok([member(module.field("source")?)?, member(module.field("target")?)?])
    }
}

impl Lowering {
    /// Refuses the model if a module before this one has assumed another layout.
    pub(super) fn assume(&mut self, module: &Module, layout: Layout) -> Result<()> {
        if *self.layout.get_or_insert(layout) == layout {
            return Ok(());
        }
        Err(module.unsupported("a mixture of the layouts mul_ir and ir_mul, which breaks the symmetry,"))
    }
}
