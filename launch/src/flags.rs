//! The flags that every launching command shares. Each one overrides a variable.

use farmem_settings::{Error, JobSettings, Policy, Settings, var};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

/// How to run a program.
#[derive(clap::Args, Clone, Debug, Default)]
pub struct Flags {
    /// The local memory of each process, such as 512M or 2G [env: FARMEM_LOCAL]
    #[arg(long, value_name = "SIZE", allow_hyphen_values = true)]
    pub local: Option<String>,

    /// Where far memory is: tcp://HOST:PORT, rdma://HOST:PORT, redis://HOST:PORT or
    /// file:///DIRECTORY. Repeat it for a pool. The default is a store inside this machine's RAM
    /// [env: FARMEM_SERVER]
    #[arg(long = "server", value_name = "URL")]
    pub servers: Vec<String>,

    /// How many servers hold each page [default: 1] [env: FARMEM_REPLICAS]
    #[arg(long, value_name = "N")]
    pub replicas: Option<String>,

    /// The secret shared with the servers, of at least 32 bytes [env: FARMEM_KEY_FILE]
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,

    /// Which pages leave first [env: FARMEM_POLICY]
    #[arg(long, value_parser = Policy::ALL.map(Policy::name), ignore_case = true)]
    pub policy: Option<String>,

    /// How many lists the lru policy keeps, from 2 to 8 [default: 4] [env: FARMEM_LRU_LISTS]
    #[arg(long, value_name = "N")]
    pub lru_lists: Option<String>,

    /// Fetch only the pages that are asked for [env: FARMEM_NO_READAHEAD]
    #[arg(long)]
    pub no_readahead: bool,

    /// Map new allocations before their first touch [env: FARMEM_PREFAULT]
    #[arg(long)]
    pub prefault: bool,

    /// Let `farmem budget` and `farmem top` change the budget even while the program fits in it
    /// [env: FARMEM_RESIZABLE]
    #[arg(long)]
    pub resizable: bool,

    /// Write the statistics of the run here, as JSON [env: FARMEM_STATS]
    #[arg(long, value_name = "FILE")]
    pub stats: Option<PathBuf>,
}

impl Flags {
    /// The variables that these flags set.
    pub(crate) fn variables(&self) -> Vec<(&'static str, OsString)> {
        let text = |value: &Option<String>| value.clone().map(OsString::from);
        let path = |value: &Option<PathBuf>| value.clone().map(OsString::from);
        let switch = |on: bool| on.then(|| "1".into());
        let servers: Vec<_> = self.servers.iter().map(|url| escape_own_commas(url)).collect();
        let all = [
            (var::LOCAL, text(&self.local)),
            (var::SERVER, (!servers.is_empty()).then(|| servers.join(",").into())),
            (var::REPLICAS, text(&self.replicas)),
            (var::KEY_FILE, path(&self.key_file)),
            (var::POLICY, text(&self.policy)),
            (var::LRU_LISTS, text(&self.lru_lists)),
            (var::NO_READAHEAD, switch(self.no_readahead)),
            (var::PREFAULT, switch(self.prefault)),
            (var::RESIZABLE, switch(self.resizable)),
            (var::STATS, path(&self.stats)),
        ];
        all.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }

    /// The settings that these flags and the environment give together.
    pub fn settings(&self) -> Result<Settings, Error> {
        match self.settings_with(&self.variables())? {
            (settings, JobSettings { local_bytes: Some(_), .. }) => Ok(settings),
            _ => Err(no_budget()),
        }
    }

    /// The settings of the variables that are `given`, and of the environment for the rest.
    pub(crate) fn settings_with(
        &self,
        given: &[(&'static str, OsString)],
    ) -> Result<(Settings, JobSettings), Error> {
        // `--server "$UNSET"` must not fall back on the embedded store unnoticed.
        if self.servers.iter().any(|urls| urls.split(',').all(|url| url.trim().is_empty())) {
            return Err(Error::new("--server is empty", "give a URL, such as tcp://HOST:PORT"));
        }
        let lookup = |wanted: &str| {
            let flag = given.iter().find(|(name, _)| *name == wanted);
            flag.map(|(_, value)| value.clone()).or_else(|| std::env::var_os(wanted))
        };
        let name_the_flag = |mut error: Error| {
            if let Some((name, _)) = given.iter().find(|(name, _)| error.cause.starts_with(name)) {
                let flag = name.replace("FARMEM_", "--").replace('_', "-").to_lowercase();
                error.cause.replace_range(..name.len(), &flag);
            }
            error
        };
        let settings = Settings::from_variables(lookup).map_err(name_the_flag)?;
        let job = JobSettings::from_variables(lookup).map_err(name_the_flag)?;
        Ok((settings.ok_or_else(no_budget)?, job))
    }
}

fn no_budget() -> Error {
    Error::new("no budget of local memory", "give --local SIZE, such as --local 512M")
}

/// Commas separate servers, except for those in a password or the name of a directory.
fn escape_own_commas(url: &str) -> String {
    let own_bytes = match url.split("://").collect::<Vec<_>>()[..] {
        ["file", path] if Path::new(path).is_dir() => url.len(),
        [scheme, _] if scheme.starts_with("redis") || scheme.starts_with("valkey") => {
            url.rfind('@').unwrap_or(0)
        }
        _ => 0,
    };
    let (own, rest) = url.split_at(own_bytes);
    own.replace(',', "%2C") + rest
}
