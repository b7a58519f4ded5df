//! The models that can be asked for by name.

/// The model that is used when none is named.
pub const DEFAULT: &str = "7net-0";

/// The terms under which a model's authors publish its weights.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Licence {
    /// The MIT licence.
    Mit,
    /// The Academic Software Licence, which forbids commercial use.
    Academic,
}

impl std::fmt::Display for Licence {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Mit => "MIT",
            Self::Academic => "ASL (academic use only)",
        })
    }
}

/// A named model.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Entry {
    /// What mlipd calls it.
    pub name: &'static str,
    /// What its authors' package calls it, which works as well.
    pub alias: Option<&'static str>,
    /// What it is for.
    pub summary: &'static str,
    /// Its licence.
    pub licence: Licence,
    /// Whether the data that it was trained on have dispersion, in every head.
    pub dispersion: bool,
    /// The SHA-256 of its file, where that is known.
    pub sha256: Option<&'static str>,
    /// The requirement of a wheel that holds the file at `path`.
    pub wheel: Option<&'static str>,
    base: &'static str,
    pub(super) path: &'static str,
}

impl Entry {
    /// Where its authors publish it.
    pub fn url(&self) -> String {
        format!("{}{}", self.base, self.path)
    }

    /// The entry whose file is published under a name.
    pub(super) fn of_file(name: &str) -> Option<&'static Self> {
        CATALOGUE.iter().find(|entry| entry.path.rsplit('/').next().is_some_and(|own| own.eq_ignore_ascii_case(name)))
    }

    /// The entry of a name or an alias, in any letter case.
    pub(super) fn named(name: &str) -> Option<&'static Self> {
        CATALOGUE
            .iter()
            .find(|entry| [Some(entry.name), entry.alias].iter().flatten().any(|n| n.eq_ignore_ascii_case(name)))
    }
}

const fn sevennet(name: &'static str, summary: &'static str, path: &'static str, sha256: &'static str) -> Entry {
    let base = "https://raw.githubusercontent.com/MDIL-SNU/SevenNet/v0.13.0/";
    Entry {
        name,
        alias: None,
        summary,
        licence: Licence::Mit,
        dispersion: false,
        sha256: Some(sha256),
        wheel: Some("sevenn==0.13.0"),
        base,
        path,
    }
}

/// Where a family of models outside any wheel is, what it is for, and its licence.
type Family = (&'static str, &'static str, Licence);

const MP: &str = "https://github.com/ACEsuit/mace-mp/releases/download/";
const FOUNDATIONS: &str = "https://github.com/ACEsuit/mace-foundations/releases/download/";
const MPTRJ: Family = (MP, "materials, PBE (MPtrj)", Licence::Mit);
const MPA: Family = (MP, "materials, PBE (MPtrj, sAlex)", Licence::Mit);
const OMAT: Family = (MP, "materials, PBE (OMat24)", Licence::Academic);
const MATPES_PBE: Family = (FOUNDATIONS, "materials, PBE (MatPES)", Licence::Academic);
const MATPES_R2SCAN: Family = (FOUNDATIONS, "materials, r2SCAN (MatPES)", Licence::Academic);
const MULTIHEAD: Family = (FOUNDATIONS, "materials and molecules, in heads", Licence::Academic);
const OMOL: Family = (FOUNDATIONS, "molecules, with charge and spin (OMol25)", Licence::Academic);
const SEVENNET: &str = "https://github.com/MDIL-SNU/SevenNet/releases/download/";
const SEVENNET_OMPA: Family = (SEVENNET, "materials, PBE, heads mpa and omat24", Licence::Mit);
const SEVENNET_OMAT: Family = (SEVENNET, "materials, PBE (OMat24)", Licence::Mit);
const SEVENNET_OMNI: Family = (SEVENNET, "materials and molecules, in heads", Licence::Mit);
const OFF: Family =
    ("https://raw.githubusercontent.com/ACEsuit/mace-off/main/", "organic molecules", Licence::Academic);

const fn hosted(
    name: &'static str,
    alias: Option<&'static str>,
    (base, summary, licence): Family,
    path: &'static str,
) -> Entry {
    Entry { name, alias, summary, licence, dispersion: false, sha256: None, wheel: None, base, path }
}

/// SPICE is ωB97M-D3(BJ), and OMol25 is ωB97M-V.
const fn with_dispersion(name: &'static str, family: Family, path: &'static str) -> Entry {
    Entry { dispersion: true, ..hosted(name, None, family, path) }
}

/// Every named model.
#[rustfmt::skip]
pub const CATALOGUE: &[Entry] = &[
    sevennet("7net-0", "materials, PBE (MPtrj)",
        "sevenn/pretrained_potentials/SevenNet_0__11Jul2024/checkpoint_sevennet_0.pth",
        "7052cb42b7b3be42b40b97fa0d21077a48c54b5548948fc4dcf346629f813c36"),
    sevennet("7net-l3i5", "materials, PBE (MPtrj)",
        "sevenn/pretrained_potentials/SevenNet_l3i5/checkpoint_l3i5.pth",
        "a7ff190d41efe5b8317a03d20a468e4036a1a3e64e0b14fdbab64ac3f4bfc09d"),
    sevennet("7net-mf-0", "materials, heads PBE and R2SCAN",
        "sevenn/pretrained_potentials/SevenNet_MF_0/checkpoint_sevennet_mf_0.pth",
        "81791329b37d445f46b531578c182c41792d98c7814222c9e5dde276402225fd"),
    hosted("7net-mf-ompa", None, SEVENNET_OMPA, "v0.11.0.cp/checkpoint_sevennet_mf_ompa.pth"),
    hosted("7net-omat", None, SEVENNET_OMAT, "v0.11.0.cp/checkpoint_sevennet_omat.pth"),
    hosted("7net-omni", None, SEVENNET_OMNI, "v0.12.0.cp/checkpoint_sevennet_omni.pth"),
    hosted("7net-omni-i8", None, SEVENNET_OMNI, "v0.12.1.cp/checkpoint_sevennet_omni_i8.pth"),
    hosted("7net-omni-i12", None, SEVENNET_OMNI, "v0.12.1.cp/checkpoint_sevennet_omni_i12.pth"),
    hosted("mace-mp-0-small", None, MPTRJ, "mace_mp_0/2023-12-10-mace-128-L0_energy_epoch-249.model"),
    hosted("mace-mp-0-medium", None, MPTRJ, "mace_mp_0/2023-12-03-mace-128-L1_epoch-199.model"),
    hosted("mace-mp-0-large", None, MPTRJ, "mace_mp_0/MACE_MPtrj_2022.9.model"),
    hosted("mace-mp-0b-small", Some("small-0b"), MPTRJ, "mace_mp_0b/mace_agnesi_small.model"),
    hosted("mace-mp-0b-medium", Some("medium-0b"), MPTRJ, "mace_mp_0b/mace_agnesi_medium.model"),
    hosted("mace-mp-0b2-small", Some("small-0b2"), MPTRJ, "mace_mp_0b2/mace-small-density-agnesi-stress.model"),
    hosted("mace-mp-0b2-medium", Some("medium-0b2"), MPTRJ, "mace_mp_0b2/mace-medium-density-agnesi-stress.model"),
    hosted("mace-mp-0b2-large", Some("large-0b2"), MPTRJ, "mace_mp_0b2/mace-large-density-agnesi-stress.model"),
    hosted("mace-mp-0b3-medium", Some("medium-0b3"), MPTRJ, "mace_mp_0b3/mace-mp-0b3-medium.model"),
    hosted("mace-mpa-0-medium", Some("medium-mpa-0"), MPA, "mace_mpa_0/mace-mpa-0-medium.model"),
    hosted("mace-omat-0-small", Some("small-omat-0"), OMAT, "mace_omat_0/mace-omat-0-small.model"),
    hosted("mace-omat-0-medium", Some("medium-omat-0"), OMAT, "mace_omat_0/mace-omat-0-medium.model"),
    hosted("mace-matpes-pbe-0", None, MATPES_PBE, "mace_matpes_0/MACE-matpes-pbe-omat-ft.model"),
    hosted("mace-matpes-r2scan-0", None, MATPES_R2SCAN, "mace_matpes_0/MACE-matpes-r2scan-omat-ft.model"),
    hosted("mace-mh-0", Some("mh-0"), MULTIHEAD, "mace_mh_1/mace-mh-0.model"),
    hosted("mace-mh-1", Some("mh-1"), MULTIHEAD, "mace_mh_1/mace-mh-1.model"),
    with_dispersion("mace-omol-0", OMOL, "mace_omol_0/MACE-omol-0-extra-large-1024.model"),
    with_dispersion("mace-off23-small", OFF, "mace_off23/MACE-OFF23_small.model"),
    with_dispersion("mace-off23-medium", OFF, "mace_off23/MACE-OFF23_medium.model"),
    with_dispersion("mace-off23-large", OFF, "mace_off23/MACE-OFF23_large.model"),
    with_dispersion("mace-off24-medium", OFF, "mace_off24/MACE-OFF24_medium.model"),
];
