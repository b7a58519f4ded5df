//! The command line, over `MLIPD_*` variables, over the configuration file.
//!
//! A setting is defined once, as a flag. A variable or a key is checked by the flag's parser, and becomes its default.

mod file;
mod model;
mod worker;

use std::error::Error;
use std::ffi::{OsStr, OsString};
use std::path::Path;

use anyhow::{Context, anyhow, bail};
use clap::builder::BoolishValueParser;
use clap::{Arg, ArgAction, Args, CommandFactory, FromArgMatches};

pub use self::file::File;
use crate::Command;
use crate::options::Compute;

/// The variables that are no flag's.
const OTHER_VARIABLES: [&str; 6] = ["cache", "log", "token", "ca", "client_cert", "client_key"];

/// A variable's value. An empty one counts as none.
pub fn variable(name: &str) -> Option<OsString> {
    std::env::var_os(format!("MLIPD_{}", name.to_uppercase())).filter(|value| !value.is_empty())
}

/// `NAME=SOURCE` as its two parts. Paths such as `epoch=3.model` and URLs with a query hold an `=` too.
pub fn split_name(text: &str) -> Option<(&str, &str)> {
    let is_path = [text, text.split(',').next().unwrap_or(text)].iter().any(|path| Path::new(path).exists());
    text.split_once('=').filter(|(name, _)| !name.contains(['/', '\\']) && !is_path)
}

/// The command and its configuration file. It exits if the command line itself is wrong, or asks for help.
pub fn read() -> anyhow::Result<(Command, File)> {
    let root = Command::command();
    let given = root.clone().get_matches();
    let (name, given) = given.subcommand().context("no command was given")?;
    let (mut command, mut file) = (root.find_subcommand(name).context("no such command")?.clone(), File::default());
    let mut keys = settable(&command);
    if name == "serve" {
        refuse_misspelt_variables(&keys)?;
        if let Some(path) = given.get_one("config").cloned().or(variable("config").map(Into::into)) {
            (file, command) = File::read(path, command)?;
        }
    } else {
        let shared = settable(&Compute::augment_args(clap::Command::default()));
        keys.retain(|key| shared.contains(key));
    }
    for (key, value) in keys.iter().filter_map(|key| Some((key, variable(key)?))) {
        let flag = flag(&command, key);
        let values = match flag.get_value_delimiter() {
            Some(delimiter) => value.to_string_lossy().split(delimiter).map(Into::into).collect(),
            None => vec![value],
        };
        let checked = values.iter().try_for_each(|value| check(flag, value));
        checked.with_context(|| format!("the variable MLIPD_{}", key.to_uppercase()))?;
        command = with_default(command, key, values);
    }
    Ok((Command::from_arg_matches(&root.mut_subcommand(name, |_| command).try_get_matches()?)?, file))
}

fn settable(command: &clap::Command) -> Vec<String> {
    command.get_arguments().filter(|flag| !flag.is_hide_set()).map(|flag| flag.get_id().to_string()).collect()
}

fn flag<'a>(command: &'a clap::Command, key: &str) -> &'a Arg {
    command.get_arguments().find(|flag| flag.get_id() == key).expect("the key is one of the command's")
}

fn is_switch(flag: &Arg) -> bool {
    matches!(flag.get_action(), ArgAction::SetTrue)
}

fn with_default(command: clap::Command, key: &str, values: Vec<OsString>) -> clap::Command {
    command.mut_arg(key, |flag| match is_switch(&flag) {
        true => flag.value_parser(BoolishValueParser::new()).default_values(values),
        false => flag.default_values(values),
    })
}

/// Whether a flag would take a value.
fn check(flag: &Arg, value: &OsStr) -> anyhow::Result<()> {
    let parser = if is_switch(flag) { BoolishValueParser::new().into() } else { flag.get_value_parser().clone() };
    let choices: Vec<_> = flag.get_possible_values().iter().map(|choice| choice.get_name().to_owned()).collect();
    let alone = clap::Command::default().no_binary_name(true).arg(Arg::new("value").value_parser(parser));
    let Err(error) = alone.try_get_matches_from([OsStr::new("--"), value]) else { return Ok(()) };
    Err(match error.source() {
        Some(reason) => anyhow!("{value:?} will not do: {reason}"),
        None if choices.is_empty() => anyhow!("{value:?} will not do"),
        None => anyhow!("{value:?} will not do: use {}", choices.join(" or ")),
    })
}

/// The one of some names that a word is probably meant as.
fn meant<'a>(word: &str, names: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let likeness = |name: &str| strsim::normalized_damerau_levenshtein(&word.to_lowercase(), name);
    names.into_iter().filter(|name| likeness(name) >= 0.7).max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// A variable that is like none is left alone: Kubernetes sets `MLIPD_PORT` and others for a service of that name.
fn refuse_misspelt_variables(keys: &[String]) -> anyhow::Result<()> {
    for (name, _) in std::env::vars_os() {
        let known = keys.iter().map(String::as_str).chain(OTHER_VARIABLES);
        if let Some(word) = name.to_str().and_then(|name| name.strip_prefix("MLIPD_"))
            && let Some(right) = meant(word, known).map(str::to_uppercase).filter(|right| right != word)
        {
            bail!("there is no variable MLIPD_{word}; did you mean MLIPD_{right}?");
        }
    }
    Ok(())
}
