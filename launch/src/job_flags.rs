//! The flags for a whole job. Each one overrides a variable.

use crate::Flags;
use farmem_settings::{Error, JobSettings, Limit, Settings, var};
use std::ffi::OsString;

/// How much memory a job may use, and where the rest goes.
#[derive(clap::Args, Clone, Debug, Default)]
#[non_exhaustive]
pub struct JobFlags {
    /// The memory of the whole job, such as 2G or 80%. The default is the limit of its cgroup, or
    /// else what the machine has available [env: FARMEM_LIMIT]
    #[arg(long, value_name = "SIZE|PERCENT", allow_hyphen_values = true)]
    pub limit: Option<String>,

    /// Where pages go on the disk, or `off` [env: FARMEM_SPILL]
    #[arg(long, value_name = "DIRECTORY|off")]
    pub spill: Option<OsString>,

    /// Keep shared memory off the disk, where it would not be encrypted
    /// [env: FARMEM_NO_SPILL_SHARED]
    #[arg(long)]
    pub no_spill_shared: bool,

    /// How pages are compressed [env: FARMEM_COMPRESS]
    #[arg(long, value_parser = ["auto", "lz4", "zstd", "off"], ignore_case = true)]
    pub compress: Option<String>,

    /// Do not execute ahead of a blocked thread to find its next misses [env: FARMEM_NO_RUNAHEAD]
    #[arg(long)]
    pub no_runahead: bool,

    /// Refuse to run a program that farmem cannot reach, such as a static one [env: FARMEM_STRICT]
    #[arg(long)]
    pub strict: bool,
}

impl JobFlags {
    /// The settings that these flags, `flags` and the environment give together.
    pub fn settings(&self, flags: &Flags) -> Result<(Settings, JobSettings), Error> {
        flags.settings_with(&self.variables_with(flags)?)
    }

    /// The variables that these flags and `flags` set. With no budget, the limit is automatic.
    pub(crate) fn variables_with(
        &self,
        flags: &Flags,
    ) -> Result<Vec<(&'static str, OsString)>, Error> {
        let switch = |on: bool| on.then(|| "1".into());
        let own = [
            (var::LIMIT, self.limit.clone().map(OsString::from)),
            (var::SPILL, self.spill.clone()),
            (var::NO_SPILL_SHARED, switch(self.no_spill_shared)),
            (var::COMPRESS, self.compress.clone().map(OsString::from)),
            (var::NO_RUNAHEAD, switch(self.no_runahead)),
            (var::STRICT, switch(self.strict)),
        ];
        let mut variables = flags.variables();
        variables.extend(own.into_iter().filter_map(|(name, value)| Some((name, value?))));
        // `--local "$UNSET"` must not fall back on a default unnoticed.
        for (name, flag) in
            [(var::LOCAL, "--local"), (var::LIMIT, "--limit"), (var::SPILL, "--spill")]
        {
            if variables.contains(&(name, OsString::new())) {
                return Err(Error::new(
                    format!("{flag} is empty"),
                    "give a value, or leave the flag out",
                ));
            }
        }
        let is_set = |wanted| {
            variables.iter().any(|(name, _)| *name == wanted)
                || std::env::var_os(wanted).is_some_and(|value| !value.is_empty())
        };
        if !is_set(var::LOCAL) && !is_set(var::LIMIT) {
            variables.push((var::LIMIT, Limit::Auto.to_string().into()));
        }
        Ok(variables)
    }
}
