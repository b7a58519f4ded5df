//! A `torch.nn.Module`, pickled or compiled to TorchScript, opened only as a class whose every part is known.

use crate::checkpoint::Value;
use crate::irreps::{self, Irreps};
use crate::program::{MAX_LAYERS, at_most};
use crate::{ImportError, Result};

/// Where a pickled module keeps what it computes with. A compiled one has it all among its attributes.
const REGISTRIES: [&str; 3] = ["_modules", "_parameters", "_buffers"];

/// The longest list of irreps is a convolution's output, with a block for each of some tens of paths.
const MAX_BLOCKS: usize = 1024;

pub(super) struct Module<'a> {
    /// Its class, without the package.
    pub class: &'a str,
    object: Value<'a>,
    state: Value<'a>,
}

impl<'a> Module<'a> {
    /// Opens a module of one of `classes` from `package`, to be followed by [`Self::knowing`].
    pub fn open(value: &Value<'a>, package: &str, classes: &[&str]) -> Result<Self> {
        let name = value.name().ok_or_else(|| value.malformed("is not a PyTorch module"))?;
        let class = name.rsplit('.').next().unwrap_or(name);
        if value.package() != Some(package) || !classes.contains(&class) {
            let place = if value.path().is_empty() { "as a model".to_owned() } else { format!("at {}", value.path()) };
            let name = name.escape_debug();
            return Err(ImportError::Unsupported(format!("{name} {place} (it knows {})", classes.join(", "))));
        }
        Ok(Self { class, object: value.clone(), state: value.state()? })
    }

    /// Refuses the module if it has a submodule, a tensor or a hook beyond `known`, in which a final `*`
    /// matches any ending. So it does if an unknown option is switched on.
    pub fn knowing(self, known: &[&str]) -> Result<Self> {
        let is_known =
            |name: &str| known.iter().any(|k| k.strip_suffix('*').map_or(*k == name, |start| name.starts_with(start)));
        let mut members = Vec::new();
        if let Some(code) = self.code()? {
            if code.iter().any(|line| line.starts_with("__forward_")) {
                return Err(self.unsupported("a hook"));
            }
            members.extend(self.state.entries()?.into_iter().filter(|(_, value)| value.name().is_some()));
        } else {
            for registry in REGISTRIES {
                members
                    .extend(self.state.field(registry)?.entries()?.into_iter().filter(|(_, value)| !value.is_none()));
            }
        }
        members.extend(self.state.entries()?.into_iter().filter(|(name, value)| {
            let hook = ["_forward_hooks", "_forward_pre_hooks"].contains(name)
                && value.pairs().is_ok_and(|hooks| !hooks.is_empty());
            hook || (value.as_bool() == Some(true) && *name != "training" && !name.starts_with('_'))
        }));
        match members.iter().find(|(name, _)| !is_known(name)) {
            Some((name, _)) => Err(self.unsupported(&name.escape_debug().to_string())),
            None => Ok(self),
        }
    }

    /// The lines of its class, if it is compiled.
    pub fn code(&self) -> Result<Option<Vec<String>>> {
        self.object.is_scripted().then(|| self.object.code()).transpose()
    }

    pub fn unsupported(&self, what: &str) -> ImportError {
        let place = if self.state.path().is_empty() { String::new() } else { format!(" at {}", self.state.path()) };
        ImportError::Unsupported(format!("{what} in the {}{place}", self.class))
    }

    pub fn malformed(&self, problem: &str) -> ImportError {
        self.state.malformed(problem)
    }

    /// See [`Value::spend`].
    pub fn spend(&self, bytes: usize) -> Result<()> {
        self.state.spend(bytes)
    }

    /// An attribute, a submodule or a tensor, unless it is absent or `None`. Releases differ in which it is.
    pub fn get(&self, name: &str) -> Option<Value<'a>> {
        let registered = || REGISTRIES.iter().find_map(|registry| self.state.get(registry)?.get(name));
        let value = self.state.get(name).or_else(registered)?;
        (!value.is_none()).then(|| value.named(self.state.path(), name))
    }

    pub fn field(&self, name: &str) -> Result<Value<'a>> {
        self.get(name).ok_or_else(|| self.malformed(&format!("has no {name:?}")))
    }

    pub fn number(&self, name: &str) -> Result<f64> {
        self.field(name)?.number()
    }

    pub fn flag(&self, name: &str, default: bool) -> Result<bool> {
        self.get(name).map_or(Ok(default), |value| value.boolean())
    }

    /// The submodules, in order.
    pub fn children(&self) -> Result<Vec<Value<'a>>> {
        let children = match self.object.is_scripted() {
            true => self.state.entries()?.into_iter().filter(|(_, value)| value.is_scripted()).collect(),
            false => self.state.field("_modules")?.entries()?,
        };
        at_most(MAX_LAYERS, children.len(), &format!("modules in {}", self.state.path()))?;
        Ok(children.into_iter().map(|(name, child)| child.named(self.state.path(), name)).collect())
    }

    /// The members of a `ModuleList`.
    pub fn list(&self, name: &str) -> Result<Vec<Value<'a>>> {
        Self::open(&self.field(name)?, "torch", &["ModuleList"])?.children()
    }

    /// A list of irreps, of e3nn's or of cuEquivariance's.
    pub fn irreps(&self, name: &str) -> Result<Irreps> {
        let list = self.field(name)?;
        let named_parts = list.package() == Some("cuequivariance");
        let pair = |value: &Value<'a>, [first, second]: [&str; 2]| match named_parts {
            true => Ok((value.state()?.field(first)?, value.state()?.field(second)?)),
            false => Ok((value.content()?.item(0)?, value.content()?.item(1)?)),
        };
        let block = |block: &Value<'a>| {
            let (count, irrep) = pair(block, ["mul", "ir"])?;
            let (degree, parity) = pair(&irrep, ["l", "p"])?;
            Ok((count.count()?, irreps::irrep(degree.count()?, parity.number()? > 0.0)?))
        };
        let blocks = if named_parts { list.state()?.field("_mulirreps")? } else { list.content()? }.items()?;
        at_most(MAX_BLOCKS, blocks.len(), "blocks in one list of irreps")?;
        blocks.iter().map(block).collect()
    }
}
