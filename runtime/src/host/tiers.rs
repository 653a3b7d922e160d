//! Which tiers a run's settings call for.

use farmem_settings::{Compress, JobSettings, Settings, var};
use farmem_store::{Compression, Spill, Tiers, directory_of};

/// What a process is taken to be allowed until its budget says more.
const FIRST_ALLOWANCE_BYTES: u64 = 1 << 30;

/// `None` if pages go straight to the servers, or to the embedded store.
pub fn choose(settings: &Settings, job: &JobSettings) -> Option<Tiers> {
    let has_files = settings.servers.iter().any(|url| directory_of(url).is_some());
    let allowance = job.local_bytes.unwrap_or(FIRST_ALLOWANCE_BYTES);
    let mut tiers = Tiers::new(allowance.try_into().unwrap_or(usize::MAX));
    tiers.keeps_in_ram = job.compress != Compress::Off;
    tiers.ends_in_embedded = job.limit.is_none();
    tiers.compression = match job.compress {
        Compress::Auto => Compression::Auto,
        Compress::Lz4 => Compression::Lz4,
        Compress::Zstd => Compression::Zstd,
        // Pages are packed for a disk unless the user has said no.
        Compress::Off
            if std::env::var_os(var::COMPRESS).is_none_or(|it| it.is_empty()) && has_files =>
        {
            Compression::Auto
        }
        Compress::Off => Compression::Off,
    };
    tiers.spill = match &job.spill {
        farmem_settings::Spill::Off => Spill::Off,
        farmem_settings::Spill::Auto => Spill::Auto,
        farmem_settings::Spill::Directory(directory) => Spill::Directory(directory.clone()),
    };
    // The embedded store would count against a limit, so a job with no tier at all must not get it.
    let has_no_tier = job.limit.is_some() && settings.servers.is_empty();
    (tiers.keeps_in_ram || tiers.spill != Spill::Off || has_files || has_no_tier).then_some(tiers)
}
