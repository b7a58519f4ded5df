//! The settings that a SevenNet checkpoint records, with SevenNet's defaults for those that it omits.

use crate::checkpoint::Value;
use crate::fresh::SILU;
use crate::irreps::{self, Irrep, Irreps};
use crate::program::{Activation, Envelope, Function, MAX_DEGREE, MAX_LAYERS, at_most};
use crate::{ImportError, Result};

/// The newest release whose model code the importer was checked against.
const NEWEST: [usize; 2] = [0, 13];

pub(super) struct Config<'a> {
    settings: Value<'a>,
    /// Before 0.11, radial weights follow the paths in the order that they were listed, not sorted by output.
    pub sorted_paths: bool,
    /// Saved from cuEquivariance, FlashTP or OpenEquivariance. The weights mean the same, but e3nn's constants and
    /// its empty biases may be missing.
    pub accelerated: bool,
}

impl<'a> Config<'a> {
    /// Refuses settings under which the weights would mean something else.
    pub fn new(settings: Value<'a>) -> Result<Self> {
        let version = settings.field("version")?;
        let text = version.text()?;
        let release: Option<Vec<usize>> = text.split('.').take(2).map(|part| part.parse().ok()).collect();
        let Some(&[major, minor]) = release.as_deref() else { return Err(version.malformed("is not a version")) };
        let release = [major, minor];
        if release > NEWEST {
            let newest = format!("{}.{}", NEWEST[0], NEWEST[1]);
            return Err(ImportError::Unsupported(format!(
                "checkpoints of SevenNet {text:?}, which is newer than {newest}"
            )));
        }
        let is_on = |flag: Option<Value>| flag.is_some_and(|flag| flag.as_bool() == Some(true));
        let accelerated = is_on(settings.get("cuequivariance_config").and_then(|settings| settings.get("use")))
            || is_on(settings.get("use_flash_tp"))
            || is_on(settings.get("use_oeq"));
        let config = Self { settings, sorted_paths: release >= [0, 11] && text != "0.11.0.dev0", accelerated };
        let refused = [
            ("unnormalised harmonics (_normalize_sph: False)", !config.flag("_normalize_sph", release >= [0, 10])?),
            ("optimize_by_reduce: False", !config.flag("optimize_by_reduce", true)?),
            ("weights saved from an accelerator before 0.11", accelerated && !config.sorted_paths),
        ];
        if let Some((what, _)) = refused.iter().find(|(_, found)| *found) {
            return Err(ImportError::Unsupported(format!("SevenNet checkpoints with {what}")));
        }
        choice(config.settings.get("_model_type"), &["E3_equivariant_model"])?;
        choice(config.settings.get("interaction_type"), &["nequip"])?;
        choice(config.settings.get("radial_basis").and_then(|basis| basis.get("radial_basis_name")), &["bessel"])?;
        Ok(config)
    }

    pub fn flag(&self, key: &str, default: bool) -> Result<bool> {
        self.settings.get(key).map_or(Ok(default), |value| value.boolean())
    }

    /// See [`Value::spend`].
    pub fn spend(&self, bytes: usize) -> Result<()> {
        self.settings.spend(bytes)
    }

    pub fn cutoff(&self) -> Result<f64> {
        self.settings.field("cutoff")?.number()
    }

    pub fn layers(&self) -> Result<usize> {
        at_most(MAX_LAYERS, self.settings.field("num_convolution_layer")?.count()?, "layers")
    }

    pub fn envelope(&self) -> Result<Envelope> {
        let settings = self.settings.field("cutoff_function")?;
        Ok(match choice(settings.get("cutoff_function_name"), &["poly_cut", "XPLOR"])? {
            "XPLOR" => Envelope::Xplor { start: settings.field("cutoff_on")?.number()? },
            _ => Envelope::Polynomial { power: settings.get("poly_cut_p_value").map_or(Ok(6.0), |p| p.number())? },
        })
    }

    pub fn elements(&self) -> Result<Vec<u32>> {
        by_index(&self.settings.field("_type_map")?, |number| Ok(number.count()? as u32))
    }

    /// The modes of a multi-fidelity model.
    pub fn modes(&self) -> Result<Option<Vec<String>>> {
        let names = || by_index(&self.settings.field("_modal_map")?, |name| name.text().map(str::to_owned));
        self.flag("use_modality", false)?.then(names).transpose()
    }

    /// `lmax`, or what overrides it for edges or nodes.
    fn degree(&self, key: &str) -> Result<usize> {
        let own = self.settings.get(key).filter(|degree| degree.number().is_ok_and(|degree| degree > 0.0));
        let value = own.map_or_else(|| self.settings.field("lmax"), Ok)?;
        at_most(MAX_DEGREE, value.count()?, "as a degree")
    }

    pub fn harmonics(&self) -> Result<Vec<Irrep>> {
        let parity = self.flag("is_parity", true)?;
        Ok((0..=self.degree("lmax_edge")?).map(|degree| Irrep { degree, even: !parity || degree % 2 == 0 }).collect())
    }

    /// The features before each layer and after the last: scalars first, and no irrep twice.
    pub fn irreps(&self) -> Result<Vec<Irreps>> {
        let layers = self.layers()?;
        if let Some(manual) = self.settings.get("irreps_manual").filter(|manual| manual.as_bool().is_none()) {
            let texts = manual.items()?;
            if texts.len() != layers + 1 {
                return Err(manual.malformed(&format!("has {} items, for {layers} layers", texts.len())));
            }
            let all = texts.iter().map(|text| irreps::parse(text.text()?)).collect::<Result<Vec<_>>>()?;
            let regular = |irreps: &Irreps| {
                let repeats = (0..irreps.len()).any(|n| irreps[..n].iter().any(|other| other.1 == irreps[n].1));
                !repeats && irreps.is_sorted_by_key(|(_, irrep)| irrep.degree > 0)
            };
            if !all.iter().all(regular) {
                return Err(ImportError::Unsupported(
                    "an irreps_manual that is out of order or repeats an irrep".to_owned(),
                ));
            }
            return Ok(all);
        }
        let (channels, degree, harmonics) =
            (self.settings.field("channel")?.count()?, self.degree("lmax_node")?, self.harmonics()?);
        let mut all = vec![vec![(channels, Irrep::SCALAR)]];
        for layer in 0..layers {
            let products =
                all[layer].iter().flat_map(|(_, input)| harmonics.iter().flat_map(|harmonic| input.times(*harmonic)));
            let kept = products
                .filter(|irrep| if layer + 1 == layers { *irrep == Irrep::SCALAR } else { irrep.degree <= degree });
            let kept: std::collections::BTreeSet<Irrep> = kept.collect();
            all.push(kept.into_iter().map(|irrep| (channels, irrep)).collect());
        }
        Ok(all)
    }

    /// Whether a layer's self-connection has weights for each element.
    pub fn connects_by_element(&self, layer: usize) -> Result<bool> {
        let setting = self
            .settings
            .get("self_connection_type")
            .map(|all| if all.text().is_ok() { Ok(all) } else { all.item(layer) });
        Ok(choice(setting.transpose()?, &["nequip", "linear"])? == "nequip")
    }

    /// The activation under `key`.
    pub fn activation(&self, key: &str, default: &str) -> Result<Activation> {
        activation(self.settings.get(key), default)
    }

    /// The activation under `key` for scalars of one parity.
    pub fn activation_for(&self, key: &str, irrep: Irrep) -> Result<Activation> {
        let (parity, default) = if irrep.even { ("e", "silu") } else { ("o", "tanh") };
        activation(self.settings.get(key).map(|both| both.field(parity)).transpose()?, default)
    }
}

/// One of `known`, the first of which is the default.
fn choice<'a>(setting: Option<Value<'a>>, known: &[&'a str]) -> Result<&'a str> {
    let Some(setting) = setting else { return Ok(known[0]) };
    match setting.text()? {
        text if known.contains(&text) => Ok(text),
        text => {
            Err(ImportError::Unsupported(format!("{text:?} as {} (it knows {})", setting.path(), known.join(", "))))
        }
    }
}

/// The keys of a dictionary whose values number them from 0.
fn by_index<T>(map: &Value, key: impl Fn(&Value) -> Result<T>) -> Result<Vec<T>> {
    let mut pairs = map.pairs()?.iter().map(|(k, index)| Ok((index.count()?, key(k)?))).collect::<Result<Vec<_>>>()?;
    pairs.sort_by_key(|(index, _)| *index);
    if pairs.iter().enumerate().any(|(expected, (index, _))| *index != expected) {
        return Err(map.malformed("does not number its keys from 0"));
    }
    Ok(pairs.into_iter().map(|(_, key)| key).collect())
}

/// e3nn scales an activation to a second moment of 1, which it estimates from a million seeded samples.
/// The estimate is not in the file; these are the values that e3nn 0.6.0 gives.
fn activation(setting: Option<Value>, default: &str) -> Result<Activation> {
    let (function, scale) = match setting.as_ref().map_or(Ok(default), Value::text)? {
        "silu" => return Ok(SILU),
        "tanh" => (Function::Tanh, 1.593_733_447_259_269_5),
        "sigmoid" => (Function::Sigmoid, 1.846_705_534_215_476_3),
        "relu" => (Function::Relu, 1.416_339_344_633_136_5),
        "elu" => (Function::Elu, 1.246_786_388_557_051_2),
        "abs" => (Function::Abs, 1.001_110_600_838_467),
        "ssp" => (Function::ShiftedSoftplus, 1.878_204_668_541_552),
        other => return Err(ImportError::Unsupported(format!("the activation {other:?}"))),
    };
    Ok(Activation { function, scale })
}
